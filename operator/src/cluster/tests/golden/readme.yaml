apiVersion: reweave.io/v1alpha1
kind: StorageCluster
metadata: {name: main}
spec:
  code: rs-6-3
  failureDomain: rack
  nodeSelector: {reweave.io/storage: "true"}
  storage: {storageClassName: local, size: 100Gi}
