from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.functions import RandomUUID
from django.contrib.postgres.operations import TrigramExtension
from django.db import migrations, models
from django.db.models.functions import Now


class Migration(migrations.Migration):
    operations = [
        TrigramExtension(),
        migrations.CreateModel(
            "Customer",
            [
                ("id", models.BigAutoField(primary_key=True)),
                ("email", models.EmailField(unique=True)),
                ("joined", models.DateTimeField(db_default=Now())),
                ("token", models.UUIDField(db_default=RandomUUID())),
            ],
        ),
        migrations.CreateModel(
            "Order",
            [
                ("id", models.AutoField(primary_key=True)),
                ("customer", models.ForeignKey("Customer", models.CASCADE, related_name="orders")),
                ("total", models.IntegerField()),
                ("tags", ArrayField(models.TextField(), default=list)),
                ("shipped", models.BooleanField(default=False)),
            ],
        ),
        migrations.RunSQL(
            "INSERT INTO shop_customer (email) VALUES ('ada@example.org')", migrations.RunSQL.noop
        ),
    ]
