# For ann-benchmarks, whose base image has Python 3.10. This one gets 3.12 beside it, in which both
# the harness and the index run. Put a wheel of qinco2-jax beside this file first.
FROM ann-benchmarks
COPY ann_benchmarks/algorithms/qinco2/*.whl /tmp/
RUN pip install uv && uv venv --python 3.12 /opt/qinco2 && \
    uv pip install --python /opt/qinco2 /tmp/qinco2_jax-*.whl \
        ansicolors docker h5py psutil pyyaml scikit-learn
ENV PATH=/opt/qinco2/bin:$PATH
