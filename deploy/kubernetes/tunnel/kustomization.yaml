apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: fecd
resources: [service.yaml, server.yaml]
images:
  - name: fecd
    newName: registry.example.com/fecd
    newTag: 0.3.0
