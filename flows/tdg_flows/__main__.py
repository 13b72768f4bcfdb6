"""`python -m tdg_flows` is `tdg`."""

from tdg_flows.cli import main

if __name__ == "__main__":
    main()
