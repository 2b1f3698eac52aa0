# Written by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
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
              deletionPolicy:
                default: Retain
                description: >-
                  With Destroy, deleting this resource also deletes the bucket and all its
                  objects.
                enum:
                - Retain
                - Destroy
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
          status:
            nullable: true
            properties:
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
              observedGeneration:
                description: The generation of the spec that this status describes.
                format: int64
                nullable: true
                type: integer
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
