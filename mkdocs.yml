# `make docs` copies the pages to build/pages, and runs the tutorials there.
site_name: wavets
docs_dir: build/pages
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.highlight, pymdownx.superfences, toc: {permalink: true}]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false}
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
nav:
  - README.md
  - docs/choosing.md
  - Tutorials:
      - docs/tutorials/cell.md
      - docs/tutorials/forecast.md
      - docs/tutorials/demand.md
      - docs/tutorials/gradient.md
      - docs/tutorials/finetune.md
      - docs/tutorials/patients.md
      - docs/tutorials/changes.md
      - docs/tutorials/flax.md
  - Guide:
      - docs/data.md
      - docs/pretrained.md
      - docs/covariates.md
      - docs/anomalies.md
      - docs/segment.md
      - docs/tasks.md
      - docs/patients.md
      - docs/influence.md
      - docs/models.md
      - docs/comparing.md
      - docs/sweeps.md
      - docs/configs.md
      - docs/datasets.md
  - Reference:
      - docs/reference/index.md
      - docs/reference/model.md
      - docs/reference/sklearn.md
      - docs/reference/plots.md
      - docs/reference/datasets.md
      - docs/reference/cells.md
  - Results:
      - docs/results/pretrained.md
      - docs/results/covariates.md
      - docs/results/forecasting.md
      - docs/results/anomalies.md
      - docs/results/segment.md
      - docs/results/shapes.md
      - docs/results/wrnn.md
      - docs/results/memory.md
      - docs/results/causes.md
      - docs/results/patients.md
      - docs/results/stlstm.md
      - docs/results/changepoint.md
      - docs/results/speed.md
  - Project:
      - CHANGELOG.md
      - docs/format.md
      - docs/architecture.md
      - third_party/DATA.md
