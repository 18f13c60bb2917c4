//! Checks of `busdma-vfio` against a real kernel. A panic fails the run.

mod confinement;
mod driver;
mod limits;
mod machine;
mod port;
mod registers;
mod throughput;

macro_rules! run {
    ($($module:ident::$check:ident,)*) => {$(
        $module::$check();
        assert_eq!(machine::pinned_kib(), 0, "memory is still pinned");
        println!("ok {}", stringify!($check));
    )*};
}

fn main() {
    let in_guest = std::env::args().any(|argument| argument == "--in-guest");
    assert!(
        in_guest,
        "this overwrites a disk: run `cargo xtask system vfio`"
    );
    run! {
        limits::a_device_with_another_driver_is_refused,
        limits::a_group_that_the_kernel_uses_is_refused,
        limits::a_user_without_permission_is_refused,
        limits::a_second_opening_is_refused,
        limits::the_driver_keeps_within_the_usual_memlock_limit,
        limits::the_memlock_limit_is_named,
        limits::the_mapping_limit_is_named,
        limits::registered_memory_uses_reserved_huge_pages_and_allows_a_fork,
        limits::closing_the_device_unpins_memory_that_outlives_it,
        limits::chunks_of_no_size_leave_the_memory_whole,
        registers::a_device_that_has_vanished_is_not_well,
        registers::registers_read_all_ones_while_decoding_is_off,
        registers::a_device_that_is_powered_down_raises_no_signal,
        port::the_platform_conforms,
        confinement::a_write_to_an_unloaded_address_is_stopped,
        confinement::a_write_to_a_to_device_mapping_is_stopped,
        confinement::the_device_sees_writes_to_pages_that_were_untouched_when_loaded,
        confinement::loading_registered_memory_makes_no_system_call,
        driver::the_driver_runs_by_msi_x,
        driver::the_driver_runs_by_intx,
        driver::two_queues_move_data_on_two_threads,
        driver::the_driver_survives_a_dma_that_the_iommu_stops,
        throughput::both_drivers_read_the_same_disk,
    }
}
