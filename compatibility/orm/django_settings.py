"""The settings that Django's runtests.py is given."""

import os

from psycopg.conninfo import conninfo_to_dict


def database(name: str) -> dict[str, object]:
    options = conninfo_to_dict(os.environ["PGBFT_SUITE_URL"])
    return {
        "ENGINE": "django.db.backends.postgresql",
        "NAME": options.pop("dbname", "postgres"),
        "OPTIONS": options,
        "TEST": {"NAME": name},
    }


DATABASES = {"default": database("test_django"), "other": database("test_django_other")}
TEST_RUNNER = "compatibility.orm.django_runner.Runner"
# As in the settings that come with the suite.
SECRET_KEY = "only for tests"
PASSWORD_HASHERS = ["django.contrib.auth.hashers.MD5PasswordHasher"]
DEFAULT_AUTO_FIELD = "django.db.models.AutoField"
USE_TZ = False
