site_name: tps
site_description: Radiotherapy dose from the command line
use_directory_urls: false
exclude_docs: tools/
hooks: [docs/tools/site.py]
theme: readthedocs
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start:
      - README.md
      - tutorial.md
  - How to:
      - commissioning.md
      - dose.md
      - plan-checks.md
      - receiver.md
      - logs.md
      - epid.md
      - comparing.md
      - modifiers.md
      - monte-carlo.md
      - planning.md
      - beamlets.md
      - protons.md
      - python.md
      - gpu.md
  - Understand:
      - verdict.md
      - reports.md
      - frames.md
      - physics.md
      - published-methods.md
      - validation.md
      - speed.md
  - Look up:
      - commands.md
      - glossary.md
      - beam-data.md
      - dicom.md
      - file-formats.md
      - limits.md
  - Contribute:
      - CONTRIBUTING.md
      - architecture.md
      - benchmarks/peers/README.md
