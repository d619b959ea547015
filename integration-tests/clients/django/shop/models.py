from django.contrib.postgres.fields import ArrayField
from django.contrib.postgres.functions import RandomUUID
from django.contrib.postgres.indexes import GinIndex
from django.db import models
from django.db.models.functions import Now


class Customer(models.Model):
    email = models.EmailField(unique=True)
    token = models.UUIDField(db_default=RandomUUID())
    joined = models.DateTimeField(db_default=Now())
    profile = models.JSONField(default=dict)
    domain = models.CharField(max_length=80, default="")


class Order(models.Model):
    customer = models.ForeignKey(Customer, models.CASCADE, related_name="orders")
    total = models.DecimalField(max_digits=10, decimal_places=2)
    tags = ArrayField(models.TextField(), default=list)
    shipped = models.BooleanField(default=False)

    class Meta:
        constraints = [models.CheckConstraint(condition=models.Q(total__gte=0), name="not_owed")]
        indexes = [GinIndex(fields=["tags"], name="order_tags")]
