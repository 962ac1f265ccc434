# From the repository's root: docker build -f docker/Dockerfile -t nc-accel .
# The full image, for its C compiler.
FROM python:3.12 AS build
# The default torch is several GB, mostly CUDA. Name an index of CPU-only builds here to avoid that.
ARG PIP_EXTRA_INDEX_URL=""
ENV NC_ACCEL_KERNELS=require
WORKDIR /source
COPY pyproject.toml hatch_build.py README.md ./
COPY sql sql
COPY nc_accel nc_accel
RUN python -m venv /opt/nc-accel && /opt/nc-accel/bin/pip install --no-cache-dir .

FROM python:3.12-slim
RUN useradd --uid 10001 --create-home nc_accel
COPY --from=build /opt/nc-accel /opt/nc-accel
ENV PATH=/opt/nc-accel/bin:$PATH
USER 10001
WORKDIR /home/nc_accel
EXPOSE 6543 9543
HEALTHCHECK --interval=10s --timeout=8s --start-period=30s \
    CMD ["python", "-c", "import urllib.request as u; u.build_opener(u.ProxyHandler({})).open('http://127.0.0.1:9543/health')"]
ENTRYPOINT ["nc-accel"]
CMD ["serve", "--listen", "0.0.0.0:6543", "--metrics", "0.0.0.0:9543", "--log-format", "json"]
