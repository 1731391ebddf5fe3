# This is the server's end of a tunnel, behind a UDP load balancer. It needs the namespace and the
# key of step 4 in ../kustomization.yaml. Name the image below and your service in the --forward of
# server.yaml, and then run `kubectl apply -k deploy/kubernetes/tunnel`.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: fecd
resources: [service.yaml, server.yaml]
images:
  - name: fecd
    newName: registry.example.com/fecd
    newTag: 0.3.0
