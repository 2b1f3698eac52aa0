apiVersion: reweave.io/v1alpha1
kind: StorageCluster
metadata: {name: full}
spec:
  code: rs-4-2
  placement: random
  failureDomain: rack
  tolerate: 1
  chunkSize: 16Mi
  topology: {zoneLabel: example.com/hall, rackLabel: example.com/cabinet}
  nodeSelector: {example.com/disks: many, example.com/storage: "true"}
  tolerations:
    - {key: example.com/storage, operator: Equal, value: only, effect: NoExecute, tolerationSeconds: 60}
    - {operator: Exists}
  storage: {storageClassName: local, size: 1.5Ti, volumesPerNode: 2}
  resources:
    requests: {cpu: 500m, memory: 1Gi}
    limits: {memory: 2Gi}
  image: registry.example.com/reweave:pinned
  imagePullSecrets: [{name: registry}, {name: mirror}]
  repair: {auto: false, after: 5m, domainAfter: 2h, method: auto, uplinkLimit: 1Gbit, scrubEvery: "0", deleteGrace: 1h}
  s3:
    serviceType: NodePort
    annotations: {example.com/balancer: internal, example.com/empty: ""}
    tlsSecret: s3-certificate
    domains: [s3.example.com, s3.example.org]
    endpoint: https://s3.example.com
  catalog:
    members: 3
    size: 10Gi
    storageClassName: fast
    nodeSelector: {example.com/catalog: "true"}
    image: registry.example.com/etcd:pinned
    resources:
      requests: {cpu: 1, memory: 1Gi}
      limits: {memory: 4Gi}
    backup: {url: s3://backups/full, secret: backups, every: 30m, keep: 48}
    restoreFrom: s3://backups/full/latest
  allowedNamespaces: [photos, logs]
  manageDisruptions: true
  deletionPolicy: Destroy
