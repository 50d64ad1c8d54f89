# The account of reserv-kube, and all that it may do.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: reserv-kube
  namespace: kube-system
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: reserv-kube
rules:
  - apiGroups: [""]
    resources: [pods, nodes]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [nodes/status]
    verbs: [patch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: reserv-kube
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: reserv-kube
subjects:
  - kind: ServiceAccount
    name: reserv-kube
    namespace: kube-system
---
# The cluster fills this in with the account's token.
apiVersion: v1
kind: Secret
type: kubernetes.io/service-account-token
metadata:
  name: reserv-kube
  namespace: kube-system
  annotations:
    kubernetes.io/service-account.name: reserv-kube
