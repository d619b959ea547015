from django.contrib.postgres.indexes import GinIndex
from django.contrib.postgres.operations import AddIndexConcurrently
from django.db import migrations


class Migration(migrations.Migration):
    atomic = False
    dependencies = [("shop", "0002_profiles")]
    operations = [AddIndexConcurrently("Order", GinIndex(fields=["tags"], name="order_tags"))]
