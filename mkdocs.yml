site_name: torchdeblur
theme: readthedocs

nav:
  - index.md
  - Tutorials:
      - tutorial-layer.md
      - tutorial-stack.md
      - tutorial-photograph.md
  - Guides:
      - methods.md
      - pipeline.md
      - flawed-data.md
      - forward-models.md
      - layers.md
      - training.md
      - examples.md
      - microscopy.md
      - astronomy.md
      - photographs.md
      - bursts.md
      - ultrasound.md
      - qml.md
      - large-data.md
      - napari.md
      - migrating.md
  - Reference:
      - conventions.md
      - files.md
      - psfs.md
      - checkpoints.md
      - api.md
      - changelog.md
  - Evidence:
      - papers.md
      - benchmarks.md
  - architecture.md

hooks: [docs/options_table.py]
exclude_docs: "*.py\n__pycache__"

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - tables
  - fenced_code
  - toc
  - pymdownx.snippets: {check_paths: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            docstring_options: {warn_unknown_params: false}
