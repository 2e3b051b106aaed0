import sys

if __name__ == "__main__":
    if sys.argv[1:2] == ["worker"]:  # A job does not import the other commands.
        from mlmf_hpc.execution import entry

        entry.main(sys.argv[2:])
    else:
        from mlmf_hpc import cli

        cli.main()
