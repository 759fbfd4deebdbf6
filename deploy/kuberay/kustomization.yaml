# Needs the KubeRay operator, and the secret that docs/reference/operations.md describes.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - api.yaml
  - ray-cluster.yaml
images:
  - name: quantinfer
    newName: registry.example.org/quantinfer
