site_name: jaxinv
site_description: Inverse problems with many sources, in JAX
strict: true
use_directory_urls: false # so that the pages open from a folder, with no server
theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: deep orange}
  features: [navigation.tabs, navigation.sections, content.code.copy]
exclude_docs: plugins/
hooks: [docs/plugins/hooks.py]
extra_css: [style.css]
markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - attr_list
  - toc: {permalink: true}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Tutorials:
      - Start here:
          - tutorials/1_first_inversion.md
          - tutorials/2_your_own_pde.md
      - Methods:
          - tutorials/3_estimators.md
          - tutorials/4_sample_sizes.md
          - tutorials/7_krylov_priors.md
          - tutorials/10_posterior.md
          - tutorials/11_learning_and_design.md
      - Applications:
          - tutorials/5_missing_data.md
          - tutorials/6_sparse_migration.md
          - tutorials/8_field_profile.md
          - tutorials/9_impedance_tomography.md
          - tutorials/12_electromagnetics.md
  - How-to guides:
      - Start here:
          - guides/inversion.md
          - guides/choosing.md
          - guides/coming-from.md
          - guides/trouble.md
      - Methods:
          - guides/regularization.md
          - guides/methods.md
          - guides/missing-data.md
          - guides/joint.md
          - guides/uncertainty.md
          - guides/differentiable.md
          - guides/linear.md
          - guides/trace.md
          - guides/long-runs.md
          - guides/gpu.md
      - Physics:
          - guides/forward-models.md
          - guides/ert.md
          - guides/waves.md
          - guides/electromagnetics.md
          - guides/tomography.md
      - Your own:
          - guides/extending.md
          - guides/meshes.md
          - guides/solvers.md
  - Theory:
      - theory/notation.md
      - theory/objective.md
      - theory/derivatives.md
      - theory/encoding.md
      - theory/stopping.md
      - theory/solvers.md
      - theory/field-surveys.md
      - theory/bibliography.md
  - Reference:
      - reference/index.md
      - Interface:
          - reference/api/inversion.md
          - reference/api/methods.md
          - reference/api/physics.md
          - reference/api/linear.md
          - reference/api/workflows.md
      - Files:
          - reference/ert-formats.md
          - reference/files.md
      - Experiments:
          - experiments/dc.md
          - experiments/waves.md
          - experiments/electromagnetics.md
          - experiments/tomography.md
          - experiments/field.md
          - experiments/linear.md
          - experiments/uncertainty.md
          - experiments/performance.md
      - The code:
          - reference/architecture.md
          - reference/kernels.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            force_inspection: true # Equinox makes its constructors at run time.
            extensions: [docs/plugins/signatures.py]
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            line_length: 88
            show_root_heading: true
            show_bases: false
            show_source: false
            show_labels: false
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
