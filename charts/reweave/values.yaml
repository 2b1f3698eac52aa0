image:
  # Where you pushed the image that the Dockerfile builds. The operator and the agents run it.
  repository: ""
  # The chart's appVersion, if empty.
  tag: ""
  # As sha256:HEX. It counts instead of the tag.
  digest: ""
# For the operator. A StorageCluster names its own.
imagePullSecrets: []
# For clusters that name no etcd image.
catalogImage: registry.k8s.io/etcd:v3.7.5

crds:
  # They are upgraded with the chart, and stay when it is uninstalled.
  install: true

# The namespaces whose resources the operator serves, and so whose Secrets it may read. All, if empty.
namespaces: []

# For the operator, and for agents and etcd unless their StorageCluster names another.
priorityClass:
  # It stays when the chart is uninstalled, since pods that name it could not restart without it.
  create: true
  # With an empty name, pods have none.
  name: reweave-storage
  value: 1000000000

# Name no user for any pod, because the platform assigns one. On OpenShift this is so unasked.
platformAssignsUser: false

# The operator's pods. One leads, and the others stand by.
replicas: 2
resources:
  requests: {cpu: 100m, memory: 256Mi}
nodeSelector: {}
tolerations: []
# priorityClass.name, if empty.
priorityClassName: ""
podLabels: {}
podAnnotations: {}
# Each field of these two replaces the chart's own.
podSecurityContext: {}
securityContext: {}
extraEnv: []
# A drain takes only one of several replicas at a time.
disruptionBudget: true

admin:
  # A Secret with tls.crt and tls.key. With one, the admin API takes credentials only over HTTPS or a forwarded port.
  tlsSecret: ""

# These two lead to one StorageCluster's S3 from outside.
ingress:
  enabled: false
  cluster: main
  # The cluster's. The chart's own, if empty.
  namespace: ""
  # Such as s3.example.com and *.s3.example.com.
  hosts: []
  className: ""
  annotations: {}
  # A Secret with the hosts' certificate.
  tlsSecret: ""
  # 443 if the cluster has an s3.tlsSecret.
  servicePort: 80
httpRoute:
  enabled: false
  cluster: main
  namespace: ""
  hosts: []
  # The Gateways, such as [{name: public, namespace: gateways}].
  parentRefs: []
  annotations: {}
  servicePort: 80

monitoring:
  # For the three objects below, so that your Prometheus and Grafana select them.
  labels: {}
  # These two need the Prometheus operator's CRDs.
  serviceMonitor: false
  prometheusRule: false
  # A ConfigMap for Grafana's dashboard sidecar.
  dashboards: false

networkPolicy:
  enabled: false
  # Namespaces with StorageClusters. The chart's own, if empty.
  namespaces: []
  # Who may reach S3, and who the metrics and the admin API, as NetworkPolicy peers. Anyone, if empty.
  s3From: []
  metricsFrom: []
