site_name: ddpjax
site_description: Constrained optimal control by differential dynamic programming in JAX
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - Control:
      - Tutorial: control-tutorial.md
      - stating.md
      - recipes.md
      - trees.md
      - derivatives.md
      - interface.md
      - saving.md
  - Rivers:
      - Tutorial: tutorial.md
      - uncertainty.md
      - policies.md
      - what-if.md
      - model-files.md
      - commands.md
      - results.md
      - real-records.md
  - Reference:
      - api.md
      - gpus-and-clusters.md
      - methods.md
      - performance.md
      - limits.md
      - upgrading.md
      - architecture.md
