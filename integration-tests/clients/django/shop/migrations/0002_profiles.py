from django.apps.registry import Apps
from django.db import migrations, models


def fill_domains(apps: Apps, _editor: object) -> None:
    for customer in apps.get_model("shop", "Customer").objects.iterator():
        customer.domain = customer.email.partition("@")[2]
        customer.save()


class Migration(migrations.Migration):
    dependencies = [("shop", "0001_initial")]
    operations = [
        migrations.AddField("Customer", "profile", models.JSONField(default=dict)),
        migrations.AddField("Customer", "domain", models.CharField(max_length=80, default="")),
        migrations.AlterField("Order", "id", models.BigAutoField(primary_key=True)),
        migrations.AlterField(
            "Order", "total", models.DecimalField(max_digits=10, decimal_places=2)
        ),
        migrations.AddConstraint(
            "Order", models.CheckConstraint(condition=models.Q(total__gte=0), name="not_owed")
        ),
        migrations.RunPython(fill_domains, migrations.RunPython.noop),
    ]
