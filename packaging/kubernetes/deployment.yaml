# Two web servers, each on a node that can promise it 3 MB/s from the films' disk and as much on the uplink.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: films
  namespace: default
spec:
  replicas: 2
  selector:
    matchLabels: {app: films}
  template:
    metadata:
      labels: {app: films}
    spec:
      containers:
        - name: nginx
          image: nginx
          resources:
            # In bits a second. An extended resource's limit is also its request, and here it caps nothing.
            limits:
              example.org/films: 24M
              example.org/uplink: 24M
          volumeMounts:
            - {name: films, mountPath: /usr/share/nginx/html, readOnly: true}
      volumes:
        - name: films
          hostPath: {path: /srv/media, type: Directory}
