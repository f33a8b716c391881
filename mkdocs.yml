site_name: keras-sharedbasis
site_dir: build/site
theme: readthedocs
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - installation.md
  - quick_start.md
  - models.md
  - layers.md
  - training.md
  - fine_tuning.md
  - compare.md
  - data.md
  - own_models.md
  - factorize.md
  - share.md
  - export.md
  - compress.md
  - search.md
  - detection.md
  - results.md
  - performance.md
  - architecture.md
  - commands.md
  - reports.md
  - api.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [docs/examples_as_code.py]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            members: false
            docstring_options:
              warn_missing_types: false
