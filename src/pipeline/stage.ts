/** The stages, in their fixed order. */
export enum Stage {
  Authenticate,
  Roles,
  Organization,
  Permissions,
}

/** A static property of each guard class: the stage that it stands for. */
export const GUARD_STAGE = Symbol('guard stage');

type Marked = { [GUARD_STAGE]?: Stage };

function classOf(guard: unknown): Marked {
  return (typeof guard === 'function' ? guard : Object(guard).constructor) as Marked;
}

/** For one of our guards or a subclass, as a class or an instance. */
export function stageOf(guard: unknown): Stage | undefined {
  return classOf(guard)[GUARD_STAGE];
}

/** A guard finishes the route, unless the app places the guards and has listed a later one. */
export function lastStageOf(
  guardStage: Stage,
  route: { readonly lastListedStage: Stage },
  config: { readonly globalGuard: boolean },
): Stage {
  return guardStage < route.lastListedStage && !config.globalGuard ? guardStage : Stage.Permissions;
}

/** A subclass may not call `super`, so no stage is left for it to run. */
export function isUnchangedGuard(guard: unknown): boolean {
  return Object.hasOwn(classOf(guard), GUARD_STAGE);
}
