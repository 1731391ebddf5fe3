"""The command line has one module for each command, and `main` starts it.

`app` joins the commands, `options` has the flags that several share, `help` puts flags in groups,
and `command` catches likely slips. A command only declares its flags: `fecd.daemons.settings`
parses and checks their values. It imports its machinery when it runs, so that `--help` is quick.

A command's docstring opens its `--help`. A backspace there keeps the examples from being reflowed.
"""
