# Five racks or more, with three machines or more in each and eight disks in each machine. Any one rack may fail.
#   kubectl label node NODE reweave.io/storage=true topology.reweave.io/rack=RACK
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
