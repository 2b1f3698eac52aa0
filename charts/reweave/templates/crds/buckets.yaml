{{- if .Values.crds.install }}
# Written by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: buckets.reweave.io
spec:
  group: reweave.io
  names:
    categories:
    - reweave
    kind: Bucket
    plural: buckets
    singular: bucket
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cluster
      name: Cluster
      type: string
    - jsonPath: .status.conditions[?(@.type=='Ready')].status
      name: Ready
      type: string
    - jsonPath: .status.objects
      name: Objects
      type: integer
    - jsonPath: .status.used
      name: Used
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: An S3 bucket with this resource's name, which belongs to its namespace.
        properties:
          spec:
            properties:
              cluster:
                description: The StorageCluster.
                maxLength: 30
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                type: string
              clusterNamespace:
                description: Where the StorageCluster is. This namespace, if not given.
                maxLength: 63
                nullable: true
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                type: string
              cors:
                description: All of its CORS rules. An empty list removes them.
                items:
                  properties:
                    exposeHeaders:
                      default: []
                      description: Those of a reply that a page may read.
                      items:
                        type: string
                      type: array
                    headers:
                      default: []
                      description: Those that a request may have. Each may have one wildcard.
                      items:
                        type: string
                      type: array
                    maxAgeSeconds:
                      description: How long a browser may keep the answer to a preflight.
                      format: int64
                      maximum: 2147483647.0
                      minimum: 0.0
                      nullable: true
                      type: integer
                    methods:
                      description: Of GET, PUT, POST, DELETE and HEAD.
                      items:
                        pattern: ^(GET|PUT|POST|DELETE|HEAD)$
                        type: string
                      minItems: 1
                      type: array
                    origins:
                      description: Such as https://app.example. Each may have one wildcard.
                      items:
                        type: string
                      minItems: 1
                      type: array
                  required:
                  - methods
                  - origins
                  type: object
                maxItems: 100
                nullable: true
                type: array
              deletionPolicy:
                default: Retain
                description: >-
                  With Destroy, deleting this resource also deletes the bucket and all its
                  objects. It waits for locked versions.
                enum:
                - Retain
                - Destroy
                type: string
              encryption:
                description: "The master key for uploads that ask for no encryption: default, another's name, or none."
                nullable: true
                pattern: ^[A-Za-z0-9][-A-Za-z0-9._]{0,62}$
                type: string
              lifecycle:
                description: All of the bucket's lifecycle rules. An empty list removes them.
                items:
                  properties:
                    abortUploadsAfterDays:
                      description: Aborts multipart uploads of this age.
                      format: int64
                      maximum: 2147483647.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    disabled:
                      default: false
                      description: Keeps the rule from acting.
                      type: boolean
                    expireAfterDays:
                      description: Deletes objects of this age. With versioning they get a delete marker.
                      format: int64
                      maximum: 2147483647.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    expireOn:
                      description: The same for all objects from this date on, such as 2030-01-31.
                      nullable: true
                      pattern: ^[0-9]{4}-[0-9]{2}-[0-9]{2}$
                      type: string
                    id:
                      description: The rule's name.
                      maxLength: 255
                      minLength: 1
                      type: string
                    keepNoncurrent:
                      description: >-
                        Keeps so many of each key's newest noncurrent versions whatever their age.
                        Alone, it deletes all others.
                      format: int64
                      maximum: 100.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    largerThan:
                      description: Only versions of more bytes than this.
                      format: int64
                      maximum: 5497558138880.0
                      minimum: 0.0
                      nullable: true
                      type: integer
                    noncurrentDays:
                      description: Deletes a version for good once it has been noncurrent for so long.
                      format: int64
                      maximum: 2147483647.0
                      minimum: 1.0
                      nullable: true
                      type: integer
                    prefix:
                      description: Only keys that start with this.
                      maxLength: 1024
                      nullable: true
                      type: string
                    removeExpiredMarkers:
                      default: false
                      description: Removes a delete marker once it is its key's only version.
                      type: boolean
                    smallerThan:
                      description: Only versions of fewer bytes than this.
                      format: int64
                      maximum: 5497558138880.0
                      minimum: 0.0
                      nullable: true
                      type: integer
                    tags:
                      additionalProperties:
                        type: string
                      description: Only versions that have all of these tags.
                      maxProperties: 10
                      nullable: true
                      type: object
                  required:
                  - id
                  type: object
                  x-kubernetes-validations:
                  - message: give expireAfterDays or expireOn, not both
                    rule: "!has(self.expireAfterDays) || !has(self.expireOn)"
                maxItems: 1000
                nullable: true
                type: array
              objectLock:
                description: >-
                  Lets versions be locked, and enables versioning. Neither can be turned off
                  again.
                nullable: true
                properties:
                  defaultRetention:
                    description: For each new version that names no retention of its own.
                    nullable: true
                    properties:
                      days:
                        description: From when the version is written.
                        format: int64
                        maximum: 36500.0
                        minimum: 1.0
                        nullable: true
                        type: integer
                      mode:
                        description: >-
                          A key with the owner right can bypass Governance. No key can bypass Compliance,
                          not even the root key.
                        enum:
                        - Governance
                        - Compliance
                        type: string
                      years:
                        description: In place of days.
                        format: int64
                        maximum: 100.0
                        minimum: 1.0
                        nullable: true
                        type: integer
                    required:
                    - mode
                    type: object
                    x-kubernetes-validations:
                    - message: give either days or years
                      rule: has(self.days) != has(self.years)
                type: object
              policy:
                description: Its policy, in JSON. An empty text removes it.
                maxLength: 20480
                nullable: true
                type: string
              quota:
                description: >-
                  The most that it may hold, with old versions and unfinished uploads, such as
                  500Gi, or none.
                nullable: true
                pattern: ^none$|^[0-9]+(\.[0-9]+)?([kMGTP]|[KMGTP]i)?$
                type: string
              versioning:
                description: >-
                  This and the settings below are put back if they are changed through S3. One
                  that is left out stays as it is.
                enum:
                - Enabled
                - Suspended
                - null
                nullable: true
                type: string
            required:
            - cluster
            type: object
            x-kubernetes-validations:
            - message: a bucket cannot move to another cluster
              rule: >-
                self.cluster == oldSelf.cluster && has(self.clusterNamespace) ==
                has(oldSelf.clusterNamespace) && (!has(self.clusterNamespace) || self.clusterNamespace ==
                oldSelf.clusterNamespace)
            - message: object lock needs versioning to be Enabled
              rule: "!has(self.objectLock) || !has(self.versioning) || self.versioning == 'Enabled'"
          status:
            default:
              observedGeneration: -1
            nullable: true
            properties:
              bytes:
                description: As clients sent them, with old versions and unfinished uploads.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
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
              objects:
                description: Those that a listing shows.
                format: int64
                minimum: 0.0
                nullable: true
                type: integer
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
              used:
                description: The same, and the quota, for people.
                nullable: true
                type: string
            type: object
        required:
        - spec
        title: Bucket
        type: object
        x-kubernetes-validations:
        - message: >-
            S3 needs a name of 3 to 63 characters that is no IP address and does not start
            with xn--
          rule: >-
            self.metadata.name.matches('^.{3,63}$') &&
            !self.metadata.name.matches('^([0-9]+[.][0-9]+[.][0-9]+[.][0-9]+$|xn--)')
    served: true
    storage: true
    subresources:
      status: {}
{{- end }}
