site_name: fairneg
strict: true
use_directory_urls: false # So that the site also opens from file://.
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, CONTRIBUTING.md, CHANGELOG.md, fairneg, search_spaces, analysis, sweeps]

theme:
  name: material
  font: false # The theme's fonts would load from the network.
  features: [navigation.sections, navigation.footer, content.code.copy]

extra_css: [site.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            filters: ["!^_", "!^model_config$"]
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: false
            show_root_full_path: true
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true

not_in_nav: /source/
nav:
  - Home: index.md
  - Tutorials:
      - own-data.md
      - python.md
  - How-to guides:
      - sweeps.md
      - analysis.md
      - studies.md
      - models.md
      - policies.md
      - user-groups.md
      - extending.md
      - cluster.md
      - faults.md
  - Reference:
      - data.md
      - time.md
      - spec.md
      - search.md
      - training.md
      - api/settings.md
      - methods.md
      - baselines.md
      - fairgan.md
      - reranking.md
      - audit.md
      - statistics.md
      - glossary.md
  - API reference:
      - Overview: api/index.md
      - fairneg: api/fairneg.md
      - fairneg.data: api/data.md
      - search_spaces: api/search_spaces.md
      - sweeps: api/sweeps.md
      - analysis: api/analysis.md
  - Results:
      - results.md
      - reproduction.md
      - reproduction-tables.md
      - performance.md
  - Development:
      - architecture.md
      - contributing.md
      - changelog.md
