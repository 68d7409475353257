site_name: esag-learn
nav:
  - Home: index.md
  - Guide: guide.md
  - Examples:
      - examples/rivers.md
      - examples/regression.md
      - examples/forest.md
      - examples/angles.md
      - examples/palaeomagnetism.md
      - examples/microbiome.md
  - How to:
      - input.md
      - wide-tables.md
      - groups.md
      - parallel.md
  - Methods:
      - mathematics.md
      - inference.md
  - From other software: other-software.md
  - Limits: limits.md
  - Evidence: evidence.md
  - Speed: speed.md
  - References: references.md
  - API: api.md
  - Development: development.md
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
          options:
            docstring_style: numpy
            # Types come from the docstrings, which give shapes.
            docstring_options: { warn_missing_types: false, warn_unknown_params: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: [score, score_samples, aic, bic, predict_proba, plot]
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
