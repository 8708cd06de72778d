site_name: torch-c2st
theme: readthedocs
extra_css: [tables.css]
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [scripts/doctest_fences.py]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
              returns_multiple_items: false
nav:
  - index.md
  - Tutorials:
      - tutorials/images.md
      - tutorials/texts.md
      - tutorials/tables.md
      - tutorials/sites.md
      - tutorials/in-service.md
      - tutorials/training.md
      - tutorials/huggingface.md
      - tutorials/two-models.md
      - tutorials/domain-adaptation.md
      - tutorials/fairness.md
      - tutorials/genes.md
  - Guides:
      - inputs.md
      - results.md
      - scorecard.md
      - many-groups.md
      - causes.md
      - impact.md
      - adapt.md
      - same-inputs.md
      - time.md
      - training-loops.md
      - networks.md
      - command-line.md
      - any-size.md
  - Methods:
      - default-test.md
      - methods.md
  - Evidence:
      - calibration.md
      - speed.md
      - paper.md
      - paper-tables.md
  - Reference:
      - api.md
      - reference.md
      - architecture.md
      - upgrading.md
