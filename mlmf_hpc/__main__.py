"""The `mlmf` command. A job's worker does not import the other commands."""

import sys


def main() -> None:
    if sys.argv[1:2] == ["worker"]:
        from mlmf_hpc.execution import entry

        entry.main(sys.argv[2:])
    from mlmf_hpc import cli

    cli.main()


if __name__ == "__main__":
    main()
