# Two coordinators on your PostgreSQL, and an application with a player beside it. It needs Kubernetes 1.29 or later.
# Put the secrets in this folder, name your images below, and apply it:
#
#   tallyline token admin.token link.token client.token
#   echo 'postgres://tallyline@db.example.com/tallyline?sslmode=verify-full' >store.url
#   echo 'THE PASSWORD' >store.password
#   kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization

resources:
  - coordinator.yaml
  - application.yaml

images:
  - name: tallyline
    newName: registry.example.com/tallyline
    newTag: 0.1.0
  - name: application
    newName: registry.example.com/application
    newTag: 1.0.0

# A generated name ends in a hash of the contents, so a change rolls the pods that use it.
configMapGenerator:
  - name: tallyline-config
    files: [tallyline.toml]

secretGenerator:
  - name: tallyline-coordinator
    files: [admin.token, store.url, store.password]
  - name: tallyline-link
    files: [link.token]
  - name: tallyline-client
    files: [client.token]
