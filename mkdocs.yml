site_name: pypsa_timedec
theme: readthedocs
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Getting started: index.md
  - Moving from PyPSA's solves: moving.md
  - workflows.md
  - What is supported: supported.md
  - Security: security.md
  - Redispatch: redispatch.md
  - Unit commitment: commitment.md
  - Warm starts: warm-starts.md
  - Reference: reference.md
  - Performance: performance.md
  - Clusters and long horizons: scaling.md
  - Troubleshooting: troubleshooting.md
  - The method: method.md
  - The paper's experiments: paper.md
  - Architecture: architecture.md
