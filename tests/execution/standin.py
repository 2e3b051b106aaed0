"""A stand-in for the commands of PBS and LSF, which keeps state and really runs job scripts.

It is called as `standin.py STATE COMMAND ARGUMENTS`. Its PBS replies are those recorded in pbs-replies/, with
the job's own values put in. Its LSF replies follow IBM's manual, and were not compared with a real LSF.

Files in STATE change its behaviour: `down` (no server), `cap` (the most jobs), `closed` (jobs stay queued),
`no-history`.
"""

import itertools
import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

COMMANDS = ("qsub", "qstat", "qselect", "qdel", "pbsdsh", "bsub", "bjobs", "bkill")


def recorded(name):
    return json.loads((Path(__file__).parent / "pbs-replies" / f"{name}.json").read_text())


def replay(name):
    reply = recorded(name)
    print(reply["stderr"], end="", file=sys.stderr)
    sys.exit(reply["exit_code"])


def install(state):
    """Returns the folder to put on the PATH."""
    (state / "bin").mkdir(parents=True)
    for command in COMMANDS:
        path = state / "bin" / command
        path.write_text(f'#!/bin/sh\nexec "{sys.executable}" -IS "{__file__}" "{state}" {command} "$@"\n')
        path.chmod(0o755)
    return state / "bin"


class Server:
    def __init__(self, state):
        self.state = Path(state)

    def jobs(self):
        return {path.parent.name: json.loads(path.read_text()) for path in self.state.glob("*/job.json")}

    def live(self):
        return {number: job for number, job in self.jobs().items() if job["state"] != "F"}

    def save(self, number, job):
        (self.state / number / "new").write_text(json.dumps(job))
        (self.state / number / "new").replace(self.state / number / "job.json")

    def new_number(self):
        for number in map(str, itertools.count()):
            with suppress(FileExistsError):
                (self.state / number).mkdir()
                return number

    def accept(self, number, script, job):
        (self.state / number).mkdir(exist_ok=True)
        (self.state / number / "script").write_text(script)
        self.save(number, job | {"state": "Q", "workdir": os.getcwd()})
        quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
        subprocess.Popen(
            [sys.executable, "-IS", __file__, self.state, "serve", number], **quiet, start_new_session=True
        )
        return number

    def serve(self, number):
        job, deleted = self.jobs()[number], (self.state / number / "deleted").exists
        while not deleted() and ((self.state / "closed").exists() or job.get("after") in self.live()):
            time.sleep(0.05)
        if not deleted():
            # Like PBS, it hands on nothing of the submitter's environment.
            given = {"PBS_JOBID": f"{number}.localhost", "LSB_JOBID": number, "PBS_O_WORKDIR": job["workdir"]}
            given |= {"PATH": f"{self.state / 'bin'}:/usr/bin:/bin", "STANDIN_NODES": str(job["nodes"])}
            given |= {"PBS_ARRAY_INDEX": job["index"]} if "index" in job else {}
            script = self.state / number / "script"
            process = subprocess.Popen(["bash", script], env=given, cwd="/", start_new_session=True)
            job |= {"state": "R", "start": time.time()}
            self.save(number, job)
            while process.poll() is None and not deleted() and time.time() < job["start"] + job["seconds"]:
                time.sleep(0.05)
            job["exit"] = process.returncode if process.poll() is not None else 271 if deleted() else -29
            for signal_number in (signal.SIGTERM, signal.SIGKILL):
                with suppress(ProcessLookupError, subprocess.TimeoutExpired):
                    os.killpg(process.pid, signal_number)
                    process.wait(3)
        self.save(number, job | {"state": "F", "end": time.time()})

    def qsub(self, *arguments):
        script, options = sys.stdin.read(), dict(zip(arguments[::2], arguments[1::2], strict=True))
        if re.search(r"(?m)^#PBS -q (?!workq$)", script):
            replay("qsub-bad-queue")
        array = re.search(r"(?m)^#PBS -J 0-(\d+)", script)
        count = int(array[1]) + 1 if array else 1
        if (self.state / "cap").exists() and len(self.live()) + count > int((self.state / "cap").read_text()):
            sys.exit("qsub: would exceed queue generic's per-user limit")
        hours, minutes, seconds = map(int, re.search(r"walltime=(\d+):(\d+):(\d+)", script).groups())
        nodes, cores = map(int, re.search(r"select=(\d+):ncpus=(\d+)", script).groups())
        job = {"name": re.search(r"#PBS -N (\S+)", script)[1], "seconds": 3600 * hours + 60 * minutes + seconds}
        job |= {"nodes": nodes, "cores": nodes * cores}
        job["after"] = options.get("-W", "").rpartition(":")[2].partition(".")[0]
        number = self.new_number()
        if array:
            for index in range(count):
                self.accept(f"{number}[{index}]", script, job | {"index": str(index)})
            print(f"{number}[].localhost")
        else:
            print(f"{self.accept(number, script, job)}.localhost")

    def qselect(self, _flag, name, *_user):
        numbers = (re.sub(r"\[\d+", "[", number) for number, job in self.live().items() if job["name"] == name)
        print("".join(f"{number}.localhost\n" for number in dict.fromkeys(numbers)), end="")

    def qstat(self, *arguments):
        if "-x" in arguments and (self.state / "no-history").exists():
            replay("qstat-x-history-off")
        reply, code, complaints = json.loads(recorded("qstat-json-no-jobs")["stdout"]), 0, ""
        names = [word for word in arguments if word[0].isdigit()]
        arrays = tuple(name.partition("]")[0] for name in names if "[]" in name)
        subjobs = [f"{number}.localhost" for number in self.jobs() if "-t" in arguments and number.startswith(arrays)]
        for name in [name for name in names if "[]" not in name] + subjobs:
            job = self.jobs().get(name.partition(".")[0])
            if job is None or (job["state"] == "F" and "-x" not in arguments):
                gone = recorded("qstat-json-finished-without-x" if job else "qstat-json-unknown")
                code, complaints = gone["exit_code"], complaints + gone["stderr"]
                continue
            model = {"Q": "queued", "R": "running", "F": "finished" if "exit" in job else "deleted-queued"}[
                job["state"]
            ]
            [fields] = json.loads(recorded(f"qstat-json-{model}")["stdout"])["Jobs"].values()
            fields["Job_Name"], fields["Resource_List"]["ncpus"] = job["name"], job["cores"]
            if "start" in job:
                fields["resources_used"] = {"walltime": time.strftime("%H:%M:%S", time.gmtime(self.ran(job)))}
            fields |= {"Exit_status": job["exit"]} if "exit" in job else {}
            # Like OpenPBS 23.06, it prints only the first job without -E, and with it passes over those that have gone.
            if "-E" in arguments or "Jobs" not in reply:
                reply.setdefault("Jobs", {})[name] = fields
        if "-E" in arguments and "Jobs" in reply:
            code, complaints = 0, ""
        print(complaints, end="", file=sys.stderr)
        print(json.dumps(reply, indent="\t"))
        sys.exit(code)

    def ran(self, job):
        return round(job.get("end", time.time()) - job["start"]) if "start" in job else 0

    def qdel(self, *names):
        for name in names:
            (self.state / name.partition(".")[0] / "deleted").touch()

    bkill = qdel

    def pbsdsh(self, _dashes, *command):
        # A task writes to the job's own output, which is /dev/null, and not to that of pbsdsh.
        bare = {"env": {"PATH": "/usr/bin:/bin"}, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        for process in [subprocess.Popen(command, **bare) for _ in range(int(os.environ["STANDIN_NODES"]))]:
            process.wait()

    def bsub(self):
        script = sys.stdin.read()
        if re.search(r"(?m)^#BSUB -q (?!workq$)", script):
            sys.exit("nope: No such queue. Job not submitted.")
        hours, minutes = map(int, re.search(r"-W (\d+):(\d+)\n", script).groups())
        job = {"name": re.search(r"-J (\S+)", script)[1], "seconds": 3600 * hours + 60 * minutes}
        job |= {"nodes": 1, "cores": int(re.search(r"-n (\d+)", script)[1])}
        print(f"Job <{self.accept(self.new_number(), script, job)}> is submitted to queue <workq>.")

    def bjobs(self, _noheader, _flag, _fields, *which):
        by_name = which[0] == "-J"
        jobs = {n: j for n, j in self.live().items() if j["name"] == which[1]} if by_name else self.jobs()
        if not jobs:
            sys.exit(f"Job <{which[-1]}> is not found")
        for number, job in jobs.items():
            state = {"Q": "PEND", "R": "RUN", "F": "EXIT" if job.get("exit", 1) else "DONE"}[job["state"]]
            if by_name or number in which:
                print(f"{number}|{state}" + ("" if by_name else f"|{self.ran(job)} second(s)|{job['cores']}"))


if __name__ == "__main__":
    if sys.argv[2] not in ("serve", "pbsdsh") and (Path(sys.argv[1]) / "down").exists():
        sys.exit(f"Connection refused\n{sys.argv[2]}: cannot connect to server localhost (errno=15010)")
    getattr(Server(sys.argv[1]), sys.argv[2])(*sys.argv[3:])
