/* The Ethernet test's steps, and its command line. */
#include "test.h"

#include <unistd.h>

/* Enough to go round a ring of 256. */
static int frames = 300;
static bool is_plain;
static struct port ports[2] = { { .index = 0, .peer = &ports[1] }, { .index = 1, .peer = &ports[0] } };

static bool
attach(struct port *port)
{
	int error = busdma_test_attach(port->dev);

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
		int error = busdma_test_detach(port->dev);
		if (error != 0 && !busdma_test_can_detach(port->dev))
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
	return (busdma_ether_exchange(ports, imin(frames, 3 * WINDOW), PLAIN, ETHERMTU));
}

static bool
frames_pass_both_ways(void)
{
	return (attach_both() && busdma_ether_exchange(ports, frames, PLAIN, ETHERMTU));
}

static bool
with_feature(bool (*step)(struct port ports[2], int count))
{
	return (is_plain ? busdma_test_skip("-p was given") : step(ports, howmany(frames, 5)));
}

static bool
jumbo_frames(void)
{
	return (with_feature(busdma_ether_jumbo_frames));
}

static bool
vlan_tags(void)
{
	return (with_feature(busdma_ether_vlan_tags));
}

static bool
checksums(void)
{
	return (with_feature(busdma_ether_checksums));
}

static bool
segmentation(void)
{
	return (with_feature(busdma_ether_segmentation));
}

static bool
full_rings(void)
{
	if (is_plain)
		return (busdma_test_skip("-p was given"));
	busdma_ether_overfill(ports, 8 * frames);
	return (exchange_few());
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
nothing_is_damaged(void)
{
	bool first = busdma_ether_is_undamaged(&ports[0]);

	return (busdma_ether_is_undamaged(&ports[1]) && first);
}

static bool
parse_options(int argc, char **argv)
{
	for (int option; (option = getopt(argc, argv, "bn:p")) != -1;) {
		if (option == 'b')
			busdma_ether_options.bursts = true;
		else if (option == 'p')
			is_plain = true;
		else if (option != 'n' || !busdma_test_number(optarg, MOST_FRAMES, &frames))
			return (false);
	}
	return (argc - optind == 1 || argc - optind == 2);
}

int
busdma_ether_test(int argc, char **argv)
{
	static const struct step steps[] = {
		STEP(frames_pass_both_ways),
		STEP(jumbo_frames),
		STEP(vlan_tags),
		STEP(checksums),
		STEP(segmentation),
		STEP(full_rings),
		STEP(down_and_up_when_idle),
		STEP(detach_when_idle_and_attach_again),
		STEP(down_and_up_under_traffic),
		STEP(detach_under_traffic),
	};
	device_t devs[2] = { NULL, NULL };
	int error;

	if (!parse_options(argc, argv))
		return (WRONG_USAGE);
	if (busdma_test_is_failing()) {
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
	bool passed = busdma_test_steps(steps, nitems(steps), nothing_is_damaged);
	if (!detach_both())
		return (1);
	release_interfaces();
	FOREACH_PORT(port, ports)
		busdma_device_close(port->dev);
	return (passed ? 0 : 1);
}
