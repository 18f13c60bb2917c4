/* The ready-made tests, one of which is the main() of a program that has none of its own. */
#ifndef BUSDMA_KIT_PROGRAMS_H
#define BUSDMA_KIT_PROGRAMS_H

#include <busdma/kit.h>

#include "../private.h"

/* Each returns the exit status. The caller prints the usage for this one. */
#define WRONG_USAGE (-1)
int busdma_attach_test(int argc, char **argv);
int busdma_disk_test(int argc, char **argv);
int busdma_ether_test(int argc, char **argv);

/* common.c */
struct step {
	const char *name;
	bool (*run)(void);
};
#define STEP(function) { #function, function }
/* Stops at the first that fails. `also` is NULL, or must hold after each. */
bool busdma_test_steps(const struct step *steps, size_t count, bool (*also)(void));
/* For a step to return when it does not apply. It is then reported as not run. */
bool busdma_test_skip(const char *reason);

/* A failure is being injected, so losses are expected, waits should be short, and what counts is the teardown. */
bool busdma_test_is_failing(void);
/* An option's number, from 1 to `most`. */
bool busdma_test_number(const char *text, int most, int *number);
/* A controller and perhaps a device behind it, as QEMU describes them. The last of them gets the image, if any. */
int busdma_test_open(int count, char **models, const char *image, device_t *dev);
bool busdma_test_can_detach(device_t dev);
/* Makes a call into the driver. It lets held interrupts go soon after, and ends the program if the call never returns. */
int busdma_test_watch(int (*call)(device_t dev), device_t dev, const char *method);
#define busdma_test_attach(dev) busdma_test_watch(device_probe_and_attach, dev, "attach")
#define busdma_test_detach(dev) busdma_test_watch(device_detach, dev, "detach")
/* For a driver that is still attached at exit: what it holds is no leak. */
void busdma_test_leave_attached(void);

#endif
