apiVersion: v1
kind: Namespace
metadata:
  name: fecd
  labels:
    # The pods use the node's network and directories, which the stricter levels forbid.
    pod-security.kubernetes.io/enforce: privileged
