# Run by `sam build`. It needs python3.13.
SITE := $(ARTIFACTS_DIR)/python
INSTALL := python3.13 -m pip install --quiet --disable-pip-version-check --no-deps --no-compile --only-binary :all:

build-CoreLayer:
	$(INSTALL) --platform manylinux2014_aarch64 --target "$(SITE)" -r requirements.txt
# Compiled modules carry their processor in their file name, so one layer can serve both.
	$(INSTALL) --platform manylinux2014_x86_64 --target "$(SITE)/x86" -c requirements.txt pydantic-core simplejson
	cp -R "$(SITE)/x86/pydantic_core" "$(SITE)/x86/simplejson" meterline "$(SITE)"
	rm -rf "$(SITE)/x86" "$(SITE)/bin" "$(SITE)/simplejson/tests"
	find "$(SITE)/botocore/data" -mindepth 1 -maxdepth 1 -type d ! -name dynamodb ! -name sqs -exec rm -r {} +
	find "$(SITE)" -name __pycache__ -prune -exec rm -r {} +
# Lambda cannot write bytecode, and packaging resets the file times that it is normally checked by.
	python3.13 -m compileall -q -j 0 --invalidation-mode unchecked-hash -s "$(ARTIFACTS_DIR)" -p /opt "$(SITE)"
