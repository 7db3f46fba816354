"""`slabagg export`: a model as a formula over typed columns, written as SQL or as ONNX. See docs/reference/export.md."""
