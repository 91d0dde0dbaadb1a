"""The command line: options, prompts, progress and exit codes."""
