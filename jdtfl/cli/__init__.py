"""The command line. Each command's module has `add_arguments`, and `run` for its exit code.

A module's docstring, after the colon, is the command's help text.
"""
