# The hooks run the tools of the active environment, so that they agree with `make lint`.
repos:
  - repo: local
    hooks:
      - { id: ruff-check, name: ruff check, entry: ruff check --fix, language: system, types: [python] }
      - { id: ruff-format, name: ruff format, entry: ruff format, language: system, types: [python] }
      - id: layers
        name: imports run one way
        entry: lint-imports
        language: system
        files: ^tps_cli/
        pass_filenames: false
      - id: command-reference
        name: the command reference follows the help
        entry: python -m docs.tools.commands
        language: system
        files: ^tps_cli/cli/
        pass_filenames: false
