apiVersion: reweave.io/v1alpha1
kind: StorageCluster
metadata: {name: main}
spec:
  code: rs-10-4
  failureDomain: rack
  nodeSelector: {reweave.io/storage: "true"}
  storage: {storageClassName: local-hdd, size: 16Ti, volumesPerNode: 8}
  catalog: {storageClassName: local-ssd}
  resources:
    requests: {cpu: 4, memory: 4Gi}
  repair: {after: 15m, uplinkLimit: 10Gbit}
