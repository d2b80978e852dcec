"""The `stdm` command, which runs the notebooks with checked parameters. Start with cli.py."""
