"""`slabagg export`: a model as a formula over typed columns, in SQL or ONNX. See docs/reference/export.md."""
