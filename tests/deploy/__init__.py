"""What `policy-compiler` emits, the packages, the manifests and the monitoring files."""
