apiVersion: reweave.io/v1alpha1
kind: StorageCluster
metadata: {name: trial}
spec:
  code: rs-2-1
  failureDomain: volume
  nodeSelector: {reweave.io/trial: "true"}
  storage: {storageClassName: local, size: 5Gi, volumesPerNode: 4}
  catalog: {members: 1, size: 1Gi}
  repair: {after: 1m}
  manageDisruptions: false
  deletionPolicy: Destroy
