# mkdocs build -f configs/mkdocs.yml
site_name: torchgiva
docs_dir: ../docs
site_dir: ../build/manual
strict: true
theme: readthedocs
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
nav:
  - index.md
  - recordings.md
  - transcripts.md
  - voices.md
  - respeaker.md
  - settings.md
  - meetings.md
  - live.md
  - api.md
  - reference.md
  - command-line.md
  - installing.md
  - training.md
  - research.md
  - postfilter.md
  - quality.md
  - figures.md
  - method.md
  - paper.md
  - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            extensions: [../scripts/support/live_docstrings.py]
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_multiple_items: false}
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
