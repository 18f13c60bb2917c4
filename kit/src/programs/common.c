/* What the ready-made tests share. */
#include <sys/kthread.h>
#include <sys/sema.h>

#include "programs.h"

static const char *current_step, *skipped;

bool
busdma_test_skip(const char *reason)
{
	skipped = reason;
	return (true);
}

bool
busdma_test_steps(const struct step *steps, size_t count, bool (*also)(void))
{
	bool passed = true;

	for (size_t i = 0; passed && i < count; i++) {
		current_step = steps[i].name;
		skipped = NULL;
		passed = steps[i].run();
		passed = (also == NULL || also()) && passed;
		if (passed && skipped != NULL)
			printf("not run: %s: %s\n", steps[i].name, skipped);
		else
			printf("%s %s\n", passed ? "ok" : "FAILED", steps[i].name);
	}
	return (passed);
}

bool
busdma_test_is_failing(void)
{
	const char *machine = getenv("BUSDMA_MACHINE");

	return (machine != NULL && strstr(machine, "fail-") != NULL);
}

bool
busdma_test_number(const char *text, int most, int *number)
{
	char *end;
	long value = strtol(text, &end, 10);

	if (value < 1 || value > most || *end != '\0')
		return (false);
	*number = (int)value;
	return (true);
}

int
busdma_test_open(int count, char **models, const char *image, device_t *dev)
{
	const char *drive = image == NULL ? "" : ",drive=disk";
	char controller[512], child[512] = "";
	device_t devs[2];

	size_t len = (size_t)snprintf(controller, sizeof(controller), "%s%s", models[0],
	    count == 1 ? drive : ",id=controller");
	/* The board has buses of its own, which QEMU would choose first. */
	if (count == 2)
		len = MAX(len, (size_t)snprintf(child, sizeof(child), "+%s%s%s", models[1], drive,
		    strstr(models[1], ",bus=") == NULL ? ",bus=controller.0" : ""));
	int error = len >= sizeof(child) ? ENAMETOOLONG :
	    busdma_qemu_open((const char *[]){ controller, child }, count, image, devs);
	if (error == 0)
		*dev = devs[0];
	else
		fprintf(stderr, "cannot open the device: %s\n", strerror(error));
	return (error);
}

bool
busdma_test_can_detach(device_t dev)
{
	return (kobj_lookup_method(device_get_driver(dev), NULL, &device_detach_desc)->func != NULL);
}

struct watch {
	const char *method;
	struct sema returned;
};

static void
await_return(void *arg)
{
	struct watch *watch = arg;

	if (sema_timedwait(&watch->returned, hz / 20) == 0)
		return;
	busdma_kit_hold_interrupts(false);
	if (sema_timedwait(&watch->returned, (busdma_test_is_failing() ? 20 : 60) * hz) == 0)
		return;
	printf("FAILED %s: the driver's %s has not returned\n", current_step, watch->method);
	/* After an injected failure only a crash counts. */
	if (busdma_test_is_failing())
		abort();
	busdma_test_leave_attached();
	exit(1);
}

int
busdma_test_watch(int (*call)(device_t dev), device_t dev, const char *method)
{
	struct watch watch = { .method = method };
	struct thread *watcher;

	sema_init(&watch.returned, 0, method);
	if (kthread_add(await_return, &watch, NULL, &watcher, 0, 0, "%s watch", method) != 0)
		panic("cannot start a thread");
	int error = call(dev);
	sema_post(&watch.returned);
	kthread_join(watcher, 0);
	sema_destroy(&watch.returned);
	busdma_kit_hold_interrupts(false);
	return (error);
}

void
busdma_test_leave_attached(void)
{
	busdma_kit_stays = true;
	busdma_sim_forgive_leaks();
}
