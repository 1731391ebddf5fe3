# This multicasts a directory to every node. A DaemonSet receives into each node's
# /var/lib/fecd/inbox. A Job sends release/ from a volume claim, and succeeds once the nodes have
# confirmed. Both use the nodes' own network, which must carry multicast.
#
# 1. Push the image, and name it below.
# 2. Set --receivers in sender.yaml to the number of nodes, the control plane's included. A node with
#    another taint gets no receiver, unless you add to the tolerations in receiver.yaml. Add
#    --interface to both manifests if the default route's is the wrong one.
# 3. Raise net.core.rmem_max on the nodes.
# 4. Create the namespace and the key, and then a claim named fecd-outbox that holds release/:
#      kubectl apply -f deploy/kubernetes/namespace.yaml
#      fecd keygen key && kubectl -n fecd create secret generic fecd-key --from-file=key
# 5. Run `kubectl apply -k deploy/kubernetes`. To send again, delete the Job and apply again.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: fecd
resources: [namespace.yaml, receiver.yaml, sender.yaml]
images:
  - name: fecd
    newName: registry.example.com/fecd
    newTag: 0.3.0
