# A trial on one node, with an agent for each of four volumes. It survives the loss of a volume, but not of the node.
apiVersion: reweave.io/v1alpha1
kind: StorageCluster
metadata: {name: trial}
spec:
  code: rs-2-1
  failureDomain: volume
  nodeSelector: {reweave.io/trial: "true"}
  storage: {storageClassName: local, size: 5Gi, volumesPerNode: 4}
  resources: &little {requests: {cpu: 50m, memory: 128Mi}}
  catalog: {members: 1, size: 1Gi, resources: *little}
  repair: {after: 1m}
  manageDisruptions: false
  deletionPolicy: Destroy
