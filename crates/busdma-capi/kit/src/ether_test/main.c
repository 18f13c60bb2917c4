/* The test's steps, and its command line. */
#include "test.h"

#include <unistd.h>

#define USAGE										\
	"usage: %s [-b] [-n FRAMES] MODEL[,OPTION...]   two of QEMU's cards, such as e1000\n" \
	"       %s [-b] [-n FRAMES] ADDRESS ADDRESS     two that are bound to vfio-pci\n"	\
	"-b makes traffic come in bursts, and stops the cards in the middle of one\n"

/* Enough to go round a ring of 256. */
static int frames = 300;
static struct port ports[2] = { { .index = 0, .peer = &ports[1] }, { .index = 1, .peer = &ports[0] } };

static bool
attach(struct port *port)
{
	int error = device_probe_and_attach(port->dev);

	if (error != 0)
		return (complain(port, "no driver has attached to it", error));
	if ((port->ifp = busdma_if_find(port->dev)) == NULL)
		return (complain(port, "its driver has not called ether_ifattach()", 0));
	memcpy(port->address, IF_LLADDR(port->ifp), ETHER_ADDR_LEN);
	busdma_if_receive(port->ifp, busdma_ether_receive, port);
	busdma_ether_adapt(port);
	return (true);
}

static bool
detach_both(void)
{
	bool detached = true;

	FOREACH_PORT(port, ports) {
		busdma_ether_prepare_to_stop(port);
		int error = device_detach(port->dev);
		if (error != 0 && kobj_lookup_method(device_get_driver(port->dev), NULL, &device_detach_desc)->func == NULL)
			detached = complain(port, "its driver has no detach method, so all that it holds will leak", 0);
		else if (error != 0)
			detached = complain(port, "cannot detach", error);
	}
	return (detached);
}

static void
release_interfaces(void)
{
	FOREACH_PORT(port, ports) {
		if (port->ifp != NULL)
			if_rele(port->ifp);
		port->ifp = NULL;
	}
}

static bool
set_both_up(bool up)
{
	FOREACH_PORT(port, ports) {
		if (!up)
			busdma_ether_prepare_to_stop(port);
		int error = busdma_if_set_up(port->ifp, up);
		if (error != 0 || ((if_getdrvflags(port->ifp) & IFF_DRV_RUNNING) != 0) != up)
			return (complain(port, up ? "it has not come up" : "it has not gone down", error));
	}
	return (true);
}

static bool
attach_both(void)
{
	return (attach(&ports[0]) && attach(&ports[1]) && set_both_up(true));
}

/* After the first step, a few frames show that the cards work. */
static bool
exchange_few(void)
{
	return (busdma_ether_exchange(ports, imin(frames, 3 * WINDOW)));
}

static bool
frames_pass_both_ways(void)
{
	return (attach_both() && busdma_ether_exchange(ports, frames));
}

static bool
down_and_up_when_idle(void)
{
	return (set_both_up(false) && set_both_up(true) && exchange_few());
}

static bool
detach_when_idle_and_attach_again(void)
{
	if (!detach_both())
		return (false);
	release_interfaces();
	return (attach_both() && exchange_few());
}

static bool
down_and_up_under_traffic(void)
{
	bool passed = busdma_ether_start_flood(ports) && set_both_up(false) && set_both_up(true);

	busdma_ether_stop_flood(ports);
	return (passed && exchange_few());
}

static bool
detach_under_traffic(void)
{
	bool passed = busdma_ether_start_flood(ports) && detach_both();

	busdma_ether_stop_flood(ports);
	return (passed);
}

static bool
run_steps(void)
{
#define STEP(function) { #function, function }
	static const struct {
		const char *name;
		bool (*run)(void);
	} steps[] = {
		STEP(frames_pass_both_ways),
		STEP(down_and_up_when_idle),
		STEP(detach_when_idle_and_attach_again),
		STEP(down_and_up_under_traffic),
		STEP(detach_under_traffic),
	};
	bool passed = true;

	for (size_t i = 0; passed && i < nitems(steps); i++) {
		passed = steps[i].run();
		FOREACH_PORT(port, ports)
			passed = busdma_ether_is_undamaged(port) && passed;
		printf("%s %s\n", passed ? "ok" : "FAILED", steps[i].name);
	}
	return (passed);
}

static bool
parse_options(int argc, char **argv)
{
	for (int option; (option = getopt(argc, argv, "bn:")) != -1;) {
		if (option == 'b') {
			busdma_ether_options.bursts = true;
			continue;
		}
		char *end;
		long count = option == 'n' ? strtol(optarg, &end, 10) : 0;

		if (count < 1 || count > MOST_FRAMES || *end != '\0')
			return (false);
		frames = (int)count;
	}
	return (argc - optind == 1 || argc - optind == 2);
}

int
main(int argc, char **argv)
{
	const char *machine = getenv("BUSDMA_MACHINE");
	device_t devs[2] = { NULL, NULL };
	int error;

	if (!parse_options(argc, argv)) {
		fprintf(stderr, USAGE, argv[0], argv[0]);
		return (2);
	}
	/* When a failure is being injected, losses are expected and what counts is the teardown. */
	if (machine != NULL && strstr(machine, "fail-nth") != NULL) {
		busdma_ether_options.link_patience /= 10;
		busdma_ether_options.frame_patience /= 30;
	}
	if (argc - optind == 1)
		error = busdma_ether_open_qemu(argv[optind], devs);
	else if ((error = busdma_vfio_open(argv[optind], &devs[0])) == 0)
		error = busdma_vfio_open(argv[optind + 1], &devs[1]);
	if (error != 0) {
		fprintf(stderr, "cannot open the cards: %s\n", strerror(error));
		return (2);
	}

	FOREACH_PORT(port, ports)
		port->dev = devs[port->index];
	bool passed = run_steps();
	if (!detach_both())
		return (1);
	release_interfaces();
	FOREACH_PORT(port, ports)
		busdma_device_close(port->dev);
	return (passed ? 0 : 1);
}
