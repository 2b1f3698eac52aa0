# A cloud cluster with three nodes or more in each of three zones. Any one zone may fail.
apiVersion: reweave.io/v1alpha1
kind: StorageCluster
metadata: {name: main}
spec:
  code: rs-6-3
  failureDomain: zone
  nodeSelector: {reweave.io/storage: "true"}
  tolerations:
    - {key: reweave.io/storage, operator: Exists, effect: NoSchedule}
  storage: {storageClassName: local-nvme, size: 1700Gi, ephemeral: true}
  catalog: {storageClassName: network-ssd}
  resources:
    requests: {cpu: 2, memory: 2Gi}
  s3: {serviceType: LoadBalancer, tlsSecret: s3-certificate, domains: [s3.example.com], endpoint: "https://s3.example.com"}
  allowedNamespaces: ["*"]
