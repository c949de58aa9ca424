site_name: pyomo_sonc
strict: true
use_directory_urls: false
exclude_docs: "*.py"
theme:
  name: readthedocs
  highlightjs: false
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - Learn: [tutorial.md, circuits.md]
  - Use:
      - models.md
      - options.md
      - bounds.md
      - infeasibility.md
      - certificates.md
      - bound-certificates.md
      - gdpopt-mindtpy.md
      - parallel.md
      - command-line.md
      - formats.md
      - plots.md
      - reference.md
  - Understand: [guarantees.md, methods.md, benchmarks.md]
  - Develop: [architecture.md, checkpoint-format.md]
