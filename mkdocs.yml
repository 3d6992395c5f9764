site_name: labshadow
site_description: Randomized measurements for the lab
strict: true
use_directory_urls: false # so that the built site also opens from a folder
exclude_docs: _site/
extra_css: [wide.css]
hooks: [docs/_site/pages.py]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: null
            extensions: [docs/_site/docstrings.py]
            filters: ["!^_"]
            heading_level: 2
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Start:
      - Tutorial: tutorial.md
      - Choosing: choosing.md
      - Glossary: glossary.md
  - Take the shots:
      - On a simulator: simulators.md
      - On IBM hardware: hardware.md
      - On other vendors: other-vendors.md
      - On your apparatus: your-apparatus.md
      - Your circuit: circuits.md
      - Schedules: schedules.md
      - Sweeps: series.md
      - Shots that you have: your-data.md
  - Correct the apparatus:
      - Readout: calibration.md
      - Signals, loss and post-selection: detectors.md
      - Gate errors: gate-errors.md
  - Ask questions:
      - Observables and fidelities: estimators.md
      - Writing observables: observables.md
      - An energy: energy.md
      - Chemistry: chemistry.md
      - Entropies and other polynomials: polynomials.md
      - Optimised duals: optimised-duals.md
      - Few shots and a prior: bayesian.md
      - The whole state: tomography.md
      - Large runs and clusters: large-runs.md
  - Trust the answer:
      - Error bars and caveats: error-bars.md
      - Combining estimates: combining.md
  - Reference:
      - Names: api.md
      - labshadow: reference-labshadow.md
      - labshadow.backends: reference-backends.md
      - labshadow.calibration: reference-calibration.md
      - labshadow.neural: reference-neural.md
      - labshadow.priors: reference-priors.md
      - labshadow.report: reference-report.md
      - Codes of caveats: caveats.md
      - Conventions: conventions.md
      - File formats: formats.md
      - Figures: figures.md
      - Architecture: architecture.md
