site_name: necf_jax
site_description: Which camera took this photo? Sensor fingerprints in JAX.
docs_dir: ../../docs
site_dir: ../../build/manual
use_directory_urls: false # So that the built pages open from the disk too, though without search.
exclude_docs: "*.py"
watch: [../../necf_jax, ../../configs]
hooks: [hooks.py]

theme:
  name: material
  font: false # A page fetches nothing from elsewhere.
  palette: { primary: blue grey, accent: indigo }
  features: [navigation.sections, navigation.footer, content.code.copy]
extra_css: [images/manual.css]
extra_javascript: [images/manual.js]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.highlight: { pygments_lang_class: true }
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [../..]
          options:
            extensions: [examples.py]
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_labels: false
            separate_signature: true
            show_signature_annotations: true
            line_length: 80
            merge_init_into_class: true
            members_order: source
            docstring_section_style: list
            filters: ["!^_"]

nav:
  - Home: index.md
  - Primer: primer.md
  - Tutorial: tutorial.md
  - Guides:
      - guides/photos.md
      - guides/training.md
      - guides/accelerators.md
      - guides/clusters.md
      - guides/buckets.md
      - guides/extraction.md
      - guides/evaluation.md
      - guides/modules.md
      - guides/export.md
      - guides/inference.md
      - guides/library.md
      - guides/networks.md
      - guides/customising.md
      - guides/identification.md
      - guides/grouping.md
      - guides/simulator.md
      - guides/provenance.md
      - guides/reproducing.md
      - guides/development.md
  - Reference:
      - Interface:
          - reference/api.md
          - reference/arrays.md
          - reference/models.md
          - reference/jobs.md
          - reference/commands.md
          - reference/configs.md
      - Data:
          - reference/photos.md
          - reference/files.md
          - reference/simulator.md
      - Method:
          - reference/paper.md
          - reference/protocol.md
          - reference/thresholds.md
          - reference/warps.md
          - reference/imitations.md
          - reference/grouping.md
          - reference/execution.md
      - Figures:
          - reference/model-card.md
          - reference/accuracy.md
          - reference/speed.md
          - reference/compiled.md
      - Provenance:
          - reference/provenance.md
          - reference/threat-model.md
