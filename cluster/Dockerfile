# From the repository's root: docker build -f cluster/Dockerfile -t ghdask .
FROM python:3.12-slim
COPY pyproject.toml README.md /source/
COPY ghdask /source/ghdask
COPY jobs /source/jobs
COPY cluster/kubernetes.toml /etc/ghdask/kubernetes.toml
RUN pip install --no-cache-dir "/source[cluster,parquet,s3]" && useradd --create-home --uid 1000 ghdask
USER 1000
WORKDIR /home/ghdask
ENV OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CMD ["ghdask", "--help"]
