/* A test for any driver: it attaches, finds what is behind it, and detaches; and does all that again. */
#include "programs.h"

#include <unistd.h>

static device_t dev;
static const char *awaited;

static bool
has_descendant(device_t parent, const char *name)
{
	for (device_t child = NULL; (child = busdma_kit_device_next_child(parent, child)) != NULL;) {
		if (device_is_attached(child) &&
		    (strcmp(device_get_nameunit(child), name) == 0 || has_descendant(child, name)))
			return (true);
	}
	return (false);
}

static bool
has_appeared(void)
{
	bus_topo_lock();
	bool found = busdma_cdev_find(awaited) != NULL || has_descendant(dev, awaited);
	bus_topo_unlock();
	return (found);
}

static bool
attaches(void)
{
	const int interval = hz / 20, patience = (busdma_test_is_failing() ? 5 : 60) * hz;
	int error = busdma_test_attach(dev);

	if (error != 0) {
		fprintf(stderr, "no driver has attached: %s\n", strerror(error));
		return (false);
	}
	for (int waited = 0; awaited != NULL && !has_appeared(); waited += interval) {
		if (waited >= patience) {
			fprintf(stderr, "%s has not appeared\n", awaited);
			return (false);
		}
		pause("appear", interval);
	}
	return (true);
}

static bool
detaches(void)
{
	int error = busdma_test_detach(dev);

	if (error != 0)
		fprintf(stderr, "cannot detach: %s\n",
		    busdma_test_can_detach(dev) ? strerror(error) : "the driver has no detach method");
	return (error == 0);
}

int
busdma_attach_test(int argc, char **argv)
{
	static const struct step steps[] = { STEP(attaches), STEP(detaches), STEP(attaches), STEP(detaches) };

	for (int option; (option = getopt(argc, argv, "w:")) != -1; awaited = optarg) {
		if (option != 'w')
			return (WRONG_USAGE);
	}
	if (argc - optind != 1 && argc - optind != 2)
		return (WRONG_USAGE);
	if (busdma_test_open(argc - optind, argv + optind, NULL, &dev) != 0)
		return (2);
	bool passed = busdma_test_steps(steps, nitems(steps), NULL);
	if (busdma_test_detach(dev) == 0)
		busdma_device_close(dev);
	else
		busdma_test_leave_attached();
	return (passed ? 0 : 1);
}
