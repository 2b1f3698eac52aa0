apiVersion: reweave.io/v1alpha1
kind: StorageCluster
metadata: {name: main}
spec:
  code: rs-2-1
  failureDomain: node
  nodeSelector: {reweave.io/storage: "true"}
  storage: {storageClassName: local, size: 100Gi}
  resources: {}
  s3: {tlsSecret: s3-certificate}
  catalog:
    postgresSecret: database
    backup: {url: s3://backups/main, secret: backups}
