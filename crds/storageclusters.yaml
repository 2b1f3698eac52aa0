# Written by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: storageclusters.reweave.io
spec:
  group: reweave.io
  names:
    categories:
    - reweave
    kind: StorageCluster
    plural: storageclusters
    singular: storagecluster
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.health
      name: Health
      type: string
    - jsonPath: .status.nodes
      name: Nodes
      type: string
    - jsonPath: .spec.code
      name: Code
      type: string
    - jsonPath: .status.usable
      name: Usable
      type: string
    - jsonPath: .status.endpoint
      name: Endpoint
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: An S3 store on the nodes that it selects.
        properties:
          spec:
            properties:
              allowedNamespaces:
                description: >-
                  Other namespaces whose Buckets and AccessKeys may use this cluster. `*` allows
                  all.
                items:
                  type: string
                type: array
              authorityGeneration:
                description: >-
                  Raise it to replace the authority and the certificate of the agents and the
                  catalogue, after a leak.
                format: int64
                maximum: 2147483647.0
                minimum: 0.0
                nullable: true
                type: integer
              catalog:
                default:
                  members: 3
                  size: 20Gi
                description: "The record of what is where: an etcd that the operator runs, or your PostgreSQL."
                properties:
                  backup:
                    description: Backups at intervals. Dead chunks are then kept until the next one is done.
                    nullable: true
                    properties:
                      every:
                        default: 1h
                        description: The time between backups.
                        pattern: ^(0|([0-9]+(ms|s|m|h|d))+)$
                        type: string
                      keep:
                        default: 24
                        description: How many stay in the folder.
                        format: int64
                        maximum: 10000.0
                        minimum: 1.0
                        type: integer
                      secret:
                        description: >-
                          A Secret with AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, AWS_ENDPOINT_URL or
                          AWS_REGION, and if need be ca.crt.
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                      url:
                        description: A folder in another store, as s3://BUCKET/PREFIX.
                        pattern: ^s3://[^/]+/.+$
                        type: string
                    required:
                    - secret
                    - url
                    type: object
                  image:
                    description: An image of etcd 3.6 or later. The chart's, if not given.
                    minLength: 1
                    nullable: true
                    type: string
                  members:
                    default: 3
                    description: 3, or 1 for a trial. It cannot change.
                    enum:
                    - 1
                    - 3
                    format: int64
                    maximum: 255.0
                    minimum: 0.0
                    type: integer
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: Where members may run. The nodes of spec.nodeSelector, if not given.
                    nullable: true
                    type: object
                  pods:
                    description: For the members' pods.
                    nullable: true
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Besides the operator's own.
                        type: object
                      containerSecurityContext:
                        description: The same for the container.
                        nullable: true
                        properties:
                          allowPrivilegeEscalation:
                            type: boolean
                          appArmorProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          capabilities:
                            properties:
                              add:
                                items:
                                  type: string
                                type: array
                              drop:
                                items:
                                  type: string
                                type: array
                            type: object
                          privileged:
                            type: boolean
                          procMount:
                            type: string
                          readOnlyRootFilesystem:
                            type: boolean
                          runAsGroup:
                            format: int64
                            type: integer
                          runAsNonRoot:
                            type: boolean
                          runAsUser:
                            format: int64
                            type: integer
                          seLinuxOptions:
                            properties:
                              level:
                                type: string
                              role:
                                type: string
                              type:
                                type: string
                              user:
                                type: string
                            type: object
                          seccompProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          windowsOptions:
                            properties:
                              gmsaCredentialSpec:
                                type: string
                              gmsaCredentialSpecName:
                                type: string
                              hostProcess:
                                type: boolean
                              runAsUserName:
                                type: string
                            type: object
                        type: object
                      env:
                        description: Further variables. One that the operator sets is refused.
                        items:
                          properties:
                            name:
                              type: string
                            value:
                              type: string
                            valueFrom:
                              properties:
                                configMapKeyRef:
                                  properties:
                                    key:
                                      type: string
                                    name:
                                      type: string
                                    optional:
                                      type: boolean
                                  required:
                                  - key
                                  - name
                                  type: object
                                fieldRef:
                                  properties:
                                    apiVersion:
                                      type: string
                                    fieldPath:
                                      type: string
                                  required:
                                  - fieldPath
                                  type: object
                                resourceFieldRef:
                                  properties:
                                    containerName:
                                      type: string
                                    divisor:
                                      nullable: true
                                      x-kubernetes-int-or-string: true
                                    resource:
                                      type: string
                                  required:
                                  - resource
                                  type: object
                                secretKeyRef:
                                  properties:
                                    key:
                                      type: string
                                    name:
                                      type: string
                                    optional:
                                      type: boolean
                                  required:
                                  - key
                                  - name
                                  type: object
                              type: object
                          required:
                          - name
                          type: object
                        type: array
                      labels:
                        additionalProperties:
                          type: string
                        description: Besides the operator's own.
                        type: object
                      priorityClassName:
                        description: The chart's, if not given.
                        nullable: true
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                      securityContext:
                        description: Each field replaces the operator's own.
                        nullable: true
                        properties:
                          appArmorProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          fsGroup:
                            format: int64
                            type: integer
                          fsGroupChangePolicy:
                            type: string
                          runAsGroup:
                            format: int64
                            type: integer
                          runAsNonRoot:
                            type: boolean
                          runAsUser:
                            format: int64
                            type: integer
                          seLinuxChangePolicy:
                            type: string
                          seLinuxOptions:
                            properties:
                              level:
                                type: string
                              role:
                                type: string
                              type:
                                type: string
                              user:
                                type: string
                            type: object
                          seccompProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          supplementalGroups:
                            items:
                              format: int64
                              type: integer
                            type: array
                          supplementalGroupsPolicy:
                            type: string
                          sysctls:
                            items:
                              properties:
                                name:
                                  type: string
                                value:
                                  type: string
                              required:
                              - name
                              - value
                              type: object
                            type: array
                          windowsOptions:
                            properties:
                              gmsaCredentialSpec:
                                type: string
                              gmsaCredentialSpecName:
                                type: string
                              hostProcess:
                                type: boolean
                              runAsUserName:
                                type: string
                            type: object
                        type: object
                      tolerations:
                        description: Besides spec.tolerations.
                        items:
                          properties:
                            effect:
                              type: string
                            key:
                              type: string
                            operator:
                              type: string
                            tolerationSeconds:
                              format: int64
                              type: integer
                            value:
                              type: string
                          type: object
                        type: array
                    type: object
                  postgresCaSecret:
                    description: "A Secret with the `ca.crt` of that server's authority. If not given: that same Secret, or for one of CloudNativePG's, its cluster's."
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  postgresSecret:
                    description: >-
                      A Secret with a PostgreSQL database's `uri`. With one, no etcd is run. Adding
                      one moves the catalogue there, for good.
                    maxLength: 253
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  recover:
                    description: >-
                      Brings a lost catalogue back from the volumes. Set while etcd has no quorum, it
                      also starts etcd afresh. It may stay set.
                    type: boolean
                  resources:
                    description: For each member. Requests of 100m and 512Mi, if not given.
                    nullable: true
                    properties:
                      claims:
                        items:
                          properties:
                            name:
                              type: string
                            request:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      limits:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        type: object
                      requests:
                        additionalProperties:
                          x-kubernetes-int-or-string: true
                        type: object
                    type: object
                  restoreFrom:
                    description: A backup, as s3://BUCKET/KEY, that fills the catalogue if no node has joined it.
                    nullable: true
                    pattern: ^s3://[^/]+/.+$
                    type: string
                  size:
                    default: 20Gi
                    description: What each member's claim asks for. The catalogue may fill 40% of it, up to 8Gi.
                    pattern: ^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                    type: string
                  storageClassName:
                    description: For new claims. That of the chunks, if not given.
                    nullable: true
                    type: string
                type: object
                x-kubernetes-validations:
                - message: the number of members cannot change
                  rule: self.members == oldSelf.members
                - message: the catalogue can go back to etcd only by a backup and a restore
                  rule: has(self.postgresSecret) || !has(oldSelf.postgresSecret)
                - message: postgresCaSecret needs postgresSecret
                  rule: has(self.postgresSecret) || !has(self.postgresCaSecret)
                - message: restoreFrom needs backup.secret to reach the bucket
                  rule: "!has(self.restoreFrom) || has(self.backup)"
                - message: set either restoreFrom or recover
                  rule: "!has(self.restoreFrom) || !has(self.recover) || !self.recover"
              chunkSize:
                default: 64Mi
                description: The most that one chunk of a new stripe holds.
                type: string
              code:
                description: >-
                  The erasure code of new stripes, such as rs-6-3, tamo-barg-3-4, lrc-12-2-2 or
                  liber8tion-4.
                pattern: >-
                  ^(?i)(rs-\d+-\d+|tamo-barg-\d+-\d+|lrc-\d+-\d+-\d+|cauchy-\d+-\d+-\d+|blaum-roth-\d+-\d+|liber8tion-\d+|rdp-\d+)$
                type: string
              deletionPolicy:
                default: Retain
                description: >-
                  With Destroy, deleting this resource also deletes its volume claims and root
                  credentials, and so all data.
                enum:
                - Retain
                - Destroy
                type: string
              failureDomain:
                default: rack
                description: >-
                  What a stripe must survive the loss of. `volume` runs an agent for each volume,
                  for trials. It cannot change.
                enum:
                - rack
                - zone
                - node
                - volume
                type: string
                x-kubernetes-validations:
                - message: the failure domain cannot change
                  rule: self == oldSelf
              holdFormat:
                description: >-
                  Leaves an upgraded cluster in its old format, so that the older images can be
                  put back.
                nullable: true
                type: boolean
              image:
                description: The agents' image. The operator's own, if not given.
                minLength: 1
                nullable: true
                type: string
              imagePullSecrets:
                description: For the pods of agents and of the catalogue.
                items:
                  properties:
                    name:
                      type: string
                  required:
                  - name
                  type: object
                type: array
              maintenance:
                description: >-
                  Nodes that will be away. Their chunks are rebuilt only for stripes with no
                  redundancy left, and their etcd stays.
                items:
                  properties:
                    nodes:
                      description: By their names in Kubernetes.
                      items:
                        type: string
                      minItems: 1
                      type: array
                    until:
                      description: When it ends, such as 2027-03-01T18:00:00Z.
                      format: date-time
                      type: string
                  required:
                  - nodes
                  - until
                  type: object
                type: array
              manageDisruptions:
                default: true
                description: Whether disruption budgets hold back node drains that would be unsafe.
                type: boolean
              nodeSelector:
                additionalProperties:
                  type: string
                description: >-
                  Nodes with all these labels store chunks. One that stops matching is drained,
                  and then its agent is removed.
                minProperties: 1
                type: object
              placement:
                default: d3
                description: How new stripes are dealt over the nodes.
                enum:
                - d3
                - d3-wide
                - random
                type: string
              pods:
                description: For the agents' pods.
                nullable: true
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Besides the operator's own.
                    type: object
                  containerSecurityContext:
                    description: The same for the container.
                    nullable: true
                    properties:
                      allowPrivilegeEscalation:
                        type: boolean
                      appArmorProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      capabilities:
                        properties:
                          add:
                            items:
                              type: string
                            type: array
                          drop:
                            items:
                              type: string
                            type: array
                        type: object
                      privileged:
                        type: boolean
                      procMount:
                        type: string
                      readOnlyRootFilesystem:
                        type: boolean
                      runAsGroup:
                        format: int64
                        type: integer
                      runAsNonRoot:
                        type: boolean
                      runAsUser:
                        format: int64
                        type: integer
                      seLinuxOptions:
                        properties:
                          level:
                            type: string
                          role:
                            type: string
                          type:
                            type: string
                          user:
                            type: string
                        type: object
                      seccompProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      windowsOptions:
                        properties:
                          gmsaCredentialSpec:
                            type: string
                          gmsaCredentialSpecName:
                            type: string
                          hostProcess:
                            type: boolean
                          runAsUserName:
                            type: string
                        type: object
                    type: object
                  env:
                    description: Further variables. One that the operator sets is refused.
                    items:
                      properties:
                        name:
                          type: string
                        value:
                          type: string
                        valueFrom:
                          properties:
                            configMapKeyRef:
                              properties:
                                key:
                                  type: string
                                name:
                                  type: string
                                optional:
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                            fieldRef:
                              properties:
                                apiVersion:
                                  type: string
                                fieldPath:
                                  type: string
                              required:
                              - fieldPath
                              type: object
                            resourceFieldRef:
                              properties:
                                containerName:
                                  type: string
                                divisor:
                                  nullable: true
                                  x-kubernetes-int-or-string: true
                                resource:
                                  type: string
                              required:
                              - resource
                              type: object
                            secretKeyRef:
                              properties:
                                key:
                                  type: string
                                name:
                                  type: string
                                optional:
                                  type: boolean
                              required:
                              - key
                              - name
                              type: object
                          type: object
                      required:
                      - name
                      type: object
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: Besides the operator's own.
                    type: object
                  priorityClassName:
                    description: The chart's, if not given.
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  securityContext:
                    description: Each field replaces the operator's own.
                    nullable: true
                    properties:
                      appArmorProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      fsGroup:
                        format: int64
                        type: integer
                      fsGroupChangePolicy:
                        type: string
                      runAsGroup:
                        format: int64
                        type: integer
                      runAsNonRoot:
                        type: boolean
                      runAsUser:
                        format: int64
                        type: integer
                      seLinuxChangePolicy:
                        type: string
                      seLinuxOptions:
                        properties:
                          level:
                            type: string
                          role:
                            type: string
                          type:
                            type: string
                          user:
                            type: string
                        type: object
                      seccompProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      supplementalGroups:
                        items:
                          format: int64
                          type: integer
                        type: array
                      supplementalGroupsPolicy:
                        type: string
                      sysctls:
                        items:
                          properties:
                            name:
                              type: string
                            value:
                              type: string
                          required:
                          - name
                          - value
                          type: object
                        type: array
                      windowsOptions:
                        properties:
                          gmsaCredentialSpec:
                            type: string
                          gmsaCredentialSpecName:
                            type: string
                          hostProcess:
                            type: boolean
                          runAsUserName:
                            type: string
                        type: object
                    type: object
                  tolerations:
                    description: Besides spec.tolerations.
                    items:
                      properties:
                        effect:
                          type: string
                        key:
                          type: string
                        operator:
                          type: string
                        tolerationSeconds:
                          format: int64
                          type: integer
                        value:
                          type: string
                      type: object
                    type: array
                type: object
              pools:
                description: >-
                  Groups of nodes with other disks than those. A node is in the first that
                  selects it, before spec.nodeSelector.
                items:
                  properties:
                    name:
                      description: Tells it from the others.
                      maxLength: 63
                      pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                      type: string
                    nodeSelector:
                      additionalProperties:
                        type: string
                      description: Nodes with all these labels are in it, unless they are in an earlier one.
                      minProperties: 1
                      type: object
                    resources:
                      description: For each of its agents. spec.resources, if not given.
                      nullable: true
                      properties:
                        claims:
                          items:
                            properties:
                              name:
                                type: string
                              request:
                                type: string
                            required:
                            - name
                            type: object
                          type: array
                        limits:
                          additionalProperties:
                            x-kubernetes-int-or-string: true
                          type: object
                        requests:
                          additionalProperties:
                            x-kubernetes-int-or-string: true
                          type: object
                      type: object
                    storage:
                      description: Each of its nodes' volumes.
                      properties:
                        ephemeral:
                          description: >-
                            The disks die with their node, so a cordoned node is emptied before its agent
                            may go.
                          type: boolean
                        size:
                          description: >-
                            What each claim asks for, and the most that is stored in one that is not a file
                            system of its own.
                          pattern: ^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                          type: string
                        storageClassName:
                          description: A class of local volumes that waits for the first consumer. It cannot change.
                          maxLength: 253
                          minLength: 1
                          type: string
                          x-kubernetes-validations:
                          - message: the storage class cannot change
                            rule: self == oldSelf
                        volumesPerNode:
                          default: 1
                          description: Lowering it retires each node's last disks.
                          format: int64
                          maximum: 48.0
                          minimum: 1.0
                          type: integer
                      required:
                      - size
                      - storageClassName
                      type: object
                    tolerations:
                      description: For its agents, besides spec.tolerations.
                      items:
                        properties:
                          effect:
                            type: string
                          key:
                            type: string
                          operator:
                            type: string
                          tolerationSeconds:
                            format: int64
                            type: integer
                          value:
                            type: string
                        type: object
                      type: array
                  required:
                  - name
                  - nodeSelector
                  - storage
                  type: object
                maxItems: 32
                type: array
                x-kubernetes-list-map-keys:
                - name
                x-kubernetes-list-type: map
              repair:
                default:
                  after: 10m
                  auto: true
                  deleteGrace: 10m
                  domainAfter: 1h
                  method: auto
                  scrubEvery: 14d
                description: When and how the cluster mends itself.
                properties:
                  after:
                    default: 10m
                    description: How long a node may be silent before its chunks are rebuilt.
                    pattern: ^(0|([0-9]+(ms|s|m|h|d))+)$
                    type: string
                  auto:
                    default: true
                    description: Whether the cluster repairs, rebalances and compacts without being asked.
                    type: boolean
                  deleteGrace:
                    default: 10m
                    description: How long dead chunks are kept.
                    pattern: ^(0|([0-9]+(ms|s|m|h|d))+)$
                    type: string
                  domainAfter:
                    default: 1h
                    description: The same for a whole failure domain.
                    pattern: ^(0|([0-9]+(ms|s|m|h|d))+)$
                    type: string
                  method:
                    default: auto
                    description: How repairs are planned.
                    enum:
                    - auto
                    - clustersr
                    - d3
                    - car
                    - pipeline
                    - pipeline-cyclic
                    - pipeline-weighted
                    - ppr
                    - random
                    - conventional
                    type: string
                  scrubEvery:
                    default: 14d
                    description: How often every chunk is read and checked. 0 means never.
                    pattern: ^(0|([0-9]+(ms|s|m|h|d))+)$
                    type: string
                  uplinkLimit:
                    description: >-
                      The most that background work sends over each uplink, each way, such as 1Gbit
                      or 50MB/s.
                    nullable: true
                    pattern: ^[0-9]+(\.[0-9]+)? ?([kKMGT]i?)?(bit|bit/s|bps|B|B/s)$
                    type: string
                type: object
              resources:
                description: For each agent. Requests of 100m and 512Mi, if not given.
                nullable: true
                properties:
                  claims:
                    items:
                      properties:
                        name:
                          type: string
                        request:
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  limits:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    type: object
                  requests:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    type: object
                type: object
              rootSecret:
                description: >-
                  A Secret of yours with REWEAVE_ACCESS_KEY and REWEAVE_SECRET_KEY. The operator
                  makes NAME-root, if not given.
                maxLength: 253
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                type: string
              s3:
                default:
                  serviceType: ClusterIP
                description: The S3 Service.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: For the Service.
                    type: object
                  auditLog:
                    description: >-
                      Has agents and the operator write a line of JSON for each request and admin
                      action, to their standard output.
                    type: boolean
                  bucketMetrics:
                    description: Serves each bucket's name and usage as metrics, which need no credentials.
                    type: boolean
                  bucketQuota:
                    description: The quota of each Bucket that names none, and the most that one may name.
                    nullable: true
                    pattern: ^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                    type: string
                  domains:
                    description: BUCKET.DOMAIN names a bucket, for each of these.
                    items:
                      pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                      type: string
                    type: array
                  encryption:
                    description: >-
                      Where the master keys are. An encrypted object is lost with its key, so back
                      them up.
                    nullable: true
                    properties:
                      defaultKey:
                        description: >-
                          The master key for uploads that ask for no encryption, in every bucket that has
                          no default of its own.
                        nullable: true
                        pattern: ^[A-Za-z0-9][-A-Za-z0-9._]{0,62}$
                        type: string
                      masterKeySecret:
                        description: >-
                          A Secret with an entry for each master key. Each line is 32 bytes in base64,
                          and the first is the current one.
                        nullable: true
                        pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                        type: string
                      vault:
                        description: Vault's transit engine. With both, Vault's keys are the current ones.
                        nullable: true
                        properties:
                          secret:
                            description: >-
                              A Secret with a token, and the ca.crt that Vault's certificate is from. Both
                              may be replaced at any time.
                            pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                            type: string
                          url:
                            description: As https://HOST:PORT, or with the engine's path if that is not /v1/transit.
                            pattern: ^https://[^\s$]+$
                            type: string
                        required:
                        - secret
                        - url
                        type: object
                    type: object
                    x-kubernetes-validations:
                    - message: give masterKeySecret or vault
                      rule: has(self.masterKeySecret) || has(self.vault)
                  endpoint:
                    description: The URL that keys' Secrets give to clients. The Service's, if not given.
                    nullable: true
                    pattern: ^https?://\S+$
                    type: string
                  publicAccess:
                    description: >-
                      With Forbid, no request is served unsigned, and no bucket can be opened to
                      everyone.
                    enum:
                    - Allow
                    - Forbid
                    - null
                    nullable: true
                    type: string
                  serviceType:
                    default: ClusterIP
                    description: The type of the Service.
                    enum:
                    - ClusterIP
                    - NodePort
                    - LoadBalancer
                    type: string
                  tlsSecret:
                    description: A Secret with tls.crt and tls.key. With one, S3 is served over HTTPS.
                    nullable: true
                    pattern: ^[a-z0-9]([-a-z0-9.]*[a-z0-9])?$
                    type: string
                  trustedProxies:
                    description: >-
                      The proxies whose X-Forwarded-For and X-Forwarded-Proto are believed, as
                      addresses or networks.
                    items:
                      type: string
                    type: array
                type: object
              storage:
                description: Each node's volumes.
                properties:
                  ephemeral:
                    description: >-
                      The disks die with their node, so a cordoned node is emptied before its agent
                      may go.
                    type: boolean
                  size:
                    description: >-
                      What each claim asks for, and the most that is stored in one that is not a file
                      system of its own.
                    pattern: ^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                    type: string
                  storageClassName:
                    description: A class of local volumes that waits for the first consumer. It cannot change.
                    maxLength: 253
                    minLength: 1
                    type: string
                    x-kubernetes-validations:
                    - message: the storage class cannot change
                      rule: self == oldSelf
                  volumesPerNode:
                    default: 1
                    description: Lowering it retires each node's last disks.
                    format: int64
                    maximum: 48.0
                    minimum: 1.0
                    type: integer
                required:
                - size
                - storageClassName
                type: object
              tolerate:
                default: 1
                description: How many failure domains may be lost at once.
                format: int64
                maximum: 64.0
                minimum: 1.0
                type: integer
              tolerations:
                description: For the pods of agents and of the catalogue.
                items:
                  properties:
                    effect:
                      type: string
                    key:
                      type: string
                    operator:
                      type: string
                    tolerationSeconds:
                      format: int64
                      type: integer
                    value:
                      type: string
                  type: object
                type: array
              topology:
                default: {}
                description: The node labels that give a node's place.
                properties:
                  rackLabel:
                    description: topology.reweave.io/rack or else topology.rook.io/rack, if not given.
                    nullable: true
                    type: string
                  zoneLabel:
                    description: topology.kubernetes.io/zone, if not given.
                    nullable: true
                    type: string
                type: object
            required:
            - code
            - nodeSelector
            - storage
            type: object
            x-kubernetes-validations:
            - message: volumes cannot be taken from a node
              rule: >-
                self.failureDomain != 'volume' || self.storage.volumesPerNode >=
                oldSelf.storage.volumesPerNode
          status:
            default:
              observedGeneration: -1
            nullable: true
            properties:
              authorityGeneration:
                description: Once this is spec.authorityGeneration, no pod trusts an earlier authority.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
              bucketEndpoint:
                description: >-
                  The same inside Kubernetes for clients that put the bucket in the host name,
                  once such names resolve.
                nullable: true
                type: string
              conditions:
                description: What holds and what does not, each with its cause.
                items:
                  properties:
                    lastTransitionTime:
                      format: date-time
                      type: string
                    message:
                      type: string
                    observedGeneration:
                      format: int64
                      type: integer
                    reason:
                      type: string
                    status:
                      type: string
                    type:
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              coordinator:
                description: The operator's pod that serves this cluster's admin API.
                nullable: true
                properties:
                  name:
                    type: string
                  namespace:
                    type: string
                required:
                - name
                - namespace
                type: object
              endpoint:
                description: The URL of S3.
                nullable: true
                type: string
              health:
                description: healthy, degraded or unavailable.
                nullable: true
                type: string
              jobs:
                description: Each unfinished job, with what it has left, for people.
                items:
                  type: string
                nullable: true
                type: array
              keysAdoptedBy:
                description: >-
                  This resource's UID, once it has taken over the keys that an earlier one with
                  its name had.
                nullable: true
                type: string
              lastBackup:
                description: The newest scheduled backup.
                nullable: true
                type: string
              nodes:
                description: Agents that are serving, of all, for people.
                nullable: true
                type: string
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              usable:
                description: The same, for people.
                nullable: true
                type: string
              usableBytes:
                description: The bytes of objects that the nodes could hold in all.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
            type: object
        required:
        - spec
        title: StorageCluster
        type: object
        x-kubernetes-validations:
        - message: >-
            the name must be at most 30 lower-case letters, digits and dashes, and start
            with a letter
          rule: self.metadata.name.matches('^[a-z]([-a-z0-9]{0,28}[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
