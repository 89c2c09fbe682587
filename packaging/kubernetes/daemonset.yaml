# Never tried on a cluster. It mounts one signed tree at /mnt/vouchfs/tools on every node.
# Set the image and the source, and make the key's ConfigMap first:
#   kubectl create configmap vouchfs-key --from-file=tools.pub.pem
# A pod takes /mnt/vouchfs as a hostPath volume with "mountPropagation: HostToContainer".
apiVersion: v1
kind: Service
metadata:
  name: vouchfs-peers
spec:
  clusterIP: None
  # A node that is starting needs its peers before it is ready.
  publishNotReadyAddresses: true
  selector: {app: vouchfs}
  ports:
    - {name: peers, port: 7380}
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: vouchfs
spec:
  selector:
    matchLabels: {app: vouchfs}
  # A new pod breaks the files that pods have open, so you choose when it happens.
  updateStrategy: {type: OnDelete}
  template:
    metadata:
      labels: {app: vouchfs}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: vouchfs
          image: vouchfs:0.2.0
          command: [sh, -c, 'mkdir -p "$MOUNTPOINT"; exec vouchfs mount --foreground "$SOURCE" "$MOUNTPOINT"']
          env:
            - {name: SOURCE, value: "https://example.org/tools/"}
            - {name: MOUNTPOINT, value: /mnt/vouchfs/tools}
            - {name: VOUCHFS_TRUST, value: /etc/vouchfs/tools.pub.pem}
            - {name: VOUCHFS_ALLOW_OTHER, value: "true"}
            - {name: VOUCHFS_LISTEN, value: ":7380"}
            - {name: VOUCHFS_PEER, value: "vouchfs-peers:7380"}
            - {name: VOUCHFS_METRICS, value: ":9380"}
          ports:
            - {name: peers, containerPort: 7380}
            - {name: metrics, containerPort: 9380}
          readinessProbe:
            exec: {command: [vouchfs, status, --check, /mnt/vouchfs/tools]}
            timeoutSeconds: 5
          resources:
            requests: {memory: 128Mi}
          # Bidirectional propagation needs this.
          securityContext: {privileged: true}
          volumeMounts:
            - {name: mounts, mountPath: /mnt/vouchfs, mountPropagation: Bidirectional}
            - {name: cache, mountPath: /var/cache/vouchfs}
            - {name: state, mountPath: /var/lib/vouchfs}
            - {name: key, mountPath: /etc/vouchfs}
      volumes:
        - {name: mounts, hostPath: {path: /mnt/vouchfs, type: DirectoryOrCreate}}
        - {name: cache, hostPath: {path: /var/cache/vouchfs, type: DirectoryOrCreate}}
        - {name: state, hostPath: {path: /var/lib/vouchfs, type: DirectoryOrCreate}}
        - {name: key, configMap: {name: vouchfs-key}}
